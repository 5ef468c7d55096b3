import math
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
import tenseal
from hypothesis import given, settings
from hypothesis import strategies as st

from cipherfill.crypto import secure_sum, wire
from cipherfill.crypto.agreement import Pairs, new_secret, public_share
from cipherfill.crypto.checksum import Checksum
from cipherfill.crypto.errors import BadMessage, BadTotal, OutOfRange, ProtocolError
from cipherfill.crypto.masks import mask, pad
from cipherfill.crypto.packing import NARROW, RING, WIDE
from cipherfill.crypto.secure_sum import SiteCipher, add, new_key


def pairs_of(count):
    secrets = {f"site{i}": new_secret() for i in range(count)}
    shares = {name: public_share(secret) for name, secret in secrets.items()}
    return [Pairs(name, secret, shares, "test") for name, secret in secrets.items()]


def federation(count):
    key = new_key()
    return key, [SiteCipher(key, pairs) for pairs in pairs_of(count)]


def upload_all(ciphers, rows, form=WIDE, label="1"):
    return {str(i): each.encrypt(np.asarray(rows[i], float), form, label) for i, each in enumerate(ciphers)}


def slots_of(content, context):
    return np.array(wire.to_vector(wire.from_bytes(content), context).decrypt())


@pytest.mark.parametrize("sites", [2, 3, 10, 100])
def test_sum_is_exact_from_tiny_to_huge_and_beyond_one_ciphertext(sites):
    random = np.random.default_rng(sites)
    rows = random.choice([-1, 1], (sites, 400)) * 10 ** random.uniform(-9, 15, (sites, 400))
    rows[:, :2] = 1e15, 1e-9
    _, ciphers = federation(sites)
    total = add(upload_all(ciphers, rows))
    assert len(total) == 3 * wire.CIPHERTEXT_BYTES
    assert ciphers[-1].decrypt(total, WIDE, "1", 400).tolist() == [math.fsum(column) for column in rows.T]


def test_the_largest_limbs_of_the_most_sites_still_round_correctly():
    key = new_key()
    context = tenseal.context_from(key)
    limbs = np.random.default_rng(0).choice([-1.0, 1.0], wire.SLOTS) * 2**31
    total = add(
        {str(i): wire.to_bytes(wire.from_vector(tenseal.ckks_vector(context, limbs))) for i in range(500)}
    )
    assert np.abs(slots_of(total, context) - 500 * limbs).max() < secure_sum.MAX_ROUNDING / 5


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(st.floats(-2e9, 2e9), min_size=1, max_size=20))
def test_narrow_packing_adds_multiples_of_its_unit_exactly(values):
    limbs = sum(NARROW.pack(np.array([value])) for value in values)
    exact = sum(Fraction(round(Fraction(value) * 2**64), 2**64) for value in values)
    assert NARROW.unpack(limbs)[0] == float(exact)


@pytest.mark.parametrize(
    ("form", "value"), [(NARROW, 2.0**31), (WIDE, -1e58), (WIDE, np.inf), (NARROW, np.nan)]
)
def test_overflow_raises_without_quoting_the_value(form, value):
    with pytest.raises(OutOfRange, match="not finite, or is beyond"):
        federation(2)[1][0].encrypt(np.array([1.0, value]), form, "1")


def test_an_upload_under_another_key_raises():
    key, pairs = new_key(), pairs_of(3)
    ciphers = [SiteCipher(key, pairs[0]), SiteCipher(key, pairs[1]), SiteCipher(new_key(), pairs[2])]
    with pytest.raises(BadTotal):
        ciphers[0].decrypt(add(upload_all(ciphers, np.ones((3, 4)))), WIDE, "1", 4)


def test_of_a_dealt_key_only_checked_coefficients_reach_seal(monkeypatch):
    key, (pairs, _), parsed = new_key(), pairs_of(2), []
    real = tenseal.context_from
    monkeypatch.setattr(
        tenseal, "context_from", lambda data, **more: parsed.append(data) or real(data, **more)
    )
    too_large = key[:-10] + b"\xff" * 8 + key[-2:]
    for bad in (b"", key[:-1], key[1000:], too_large, wire.serialise(wire.new_context(), secret=True)):
        with pytest.raises(ProtocolError, match="key is unusable"):
            SiteCipher(bad, pairs)
    SiteCipher(b"\xff" * 60 + key[60:], pairs)
    assert parsed == [key]
    parameters = real(key).seal_context().data.key_context_data().parms()
    assert [each.value() for each in parameters.coeff_modulus()] == wire.KEY_MODULI.ravel().tolist()


def test_every_proper_subset_is_noise_to_a_key_holder():
    key, ciphers = federation(4)
    uploads, context = upload_all(ciphers, np.ones((4, 5)), NARROW), tenseal.context_from(key)
    assert slots_of(add(uploads), context)[0] == pytest.approx(4, abs=1e-3)
    for size in (1, 2, 3):
        for names in combinations(uploads, size):
            partial = add({name: uploads[name] for name in names})
            # Uniform coefficients decode to about q·√(4096/24)/2³⁶, which is 1e17.
            assert 5e16 < slots_of(partial, context).std() < 2e17
            with pytest.raises(BadTotal, match="missing"):
                ciphers[0].decrypt(partial, NARROW, "1", 5)


def test_a_total_counted_twice_raises():
    _, ciphers = federation(2)
    total = add(upload_all(ciphers, np.ones((2, 3))))
    with pytest.raises(BadTotal):
        ciphers[0].decrypt(add({"a": total, "b": total}), WIDE, "1", 3)


@pytest.mark.parametrize("slot", range(10))
def test_a_total_that_the_coordinator_has_shifted_raises(slot):
    _, ciphers = federation(3)
    total = wire.to_vector(
        wire.from_bytes(add(upload_all(ciphers, np.ones((3, 2)), NARROW))), wire.keyless_context()
    )
    same, shifted = (
        wire.to_bytes(wire.from_vector(total + (by * np.eye(wire.SLOTS)[slot]).tolist())) for by in (0, 5)
    )
    assert ciphers[0].decrypt(same, NARROW, "1", 2).tolist() == [3, 3]
    with pytest.raises(BadTotal):
        ciphers[0].decrypt(shifted, NARROW, "1", 2)


def test_the_coordinator_cannot_decrypt():
    _, ciphers = federation(3)
    total = add(upload_all(ciphers, np.ones((3, 2))))
    assert not wire.keyless_context().has_secret_key()
    with pytest.raises(ValueError, match="secret"):
        slots_of(total, wire.keyless_context())
    assert slots_of(total, wire.new_context()).std() > 1e16


def test_a_mask_is_never_used_twice():
    _, (cipher, _) = federation(2)
    cipher.encrypt(np.ones(1), NARROW, "1")
    with pytest.raises(ProtocolError, match="twice"):
        cipher.encrypt(np.zeros(1), NARROW, "1")


def test_masks_are_uniform_and_differ_by_label():
    pairs, _ = pairs_of(2)
    first, second = (mask(pairs, label) % wire.MODULI / wire.MODULI for label in ("1 0", "1 1"))
    assert np.histogram(first, bins=8, range=(0, 1))[0].min() > 0.8 * first.size / 8
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.07


def test_chunks_of_one_upload_have_different_masks():
    key, (cipher, _) = federation(2)
    upload, context = cipher.encrypt(np.zeros(1000), NARROW, "1"), tenseal.context_from(key)
    first, second = upload[: wire.CIPHERTEXT_BYTES], upload[wire.CIPHERTEXT_BYTES :]
    assert (slots_of(first, context) - slots_of(second, context)).std() > 1e16


def test_only_the_runs_sites_can_unseal_the_key():
    dealer, other, _ = pairs_of(3)
    sealed = dealer.seal(b"the run's key")
    assert b"the run" not in sealed
    assert other.unseal("site0", sealed) == dealer.unseal("site0", sealed) == b"the run's key"
    with pytest.raises(ProtocolError, match="does not open"):
        pairs_of(3)[1].unseal("site0", sealed)


@pytest.mark.parametrize(
    "junk", [b"", b"\xff" * wire.CIPHERTEXT_BYTES, bytes(7)], ids=["empty", "range", "short"]
)
def test_junk_in_place_of_an_upload_is_named(junk):
    _, ciphers = federation(2)
    with pytest.raises(BadMessage, match="lille"):
        add({"lyon": ciphers[0].encrypt(np.ones(1), NARROW, "1"), "lille": junk})


def test_the_moduli_are_the_ones_that_seal_picks():
    parameters = wire.keyless_context().seal_context().data.first_context_data().parms()
    assert [each.value() for each in parameters.coeff_modulus()] == wire.MODULI.ravel().tolist()


def multiplied(total, factor, sites):
    """With no key: the total times a whole number, and its count of terms put right again."""
    ciphertext, context = wire.from_bytes(total), wire.keyless_context()
    repair = [0.0] * (wire.SLOTS - 1) + [float((1 - factor) * sites)]
    plain = wire.from_vector(wire.to_vector(ciphertext, context) + repair).astype(object) - ciphertext
    return wire.to_bytes(((ciphertext.astype(object) * factor + plain) % wire.MODULI).astype(np.uint64))


@pytest.mark.parametrize("factor", [0, -1, 2, 5])
@pytest.mark.parametrize("form", [NARROW, RING])
def test_a_total_that_the_coordinator_has_multiplied_raises(factor, form):
    _, ciphers = federation(4)
    for label in map(str, range(10)):
        total = add(upload_all(ciphers, [[100, 0]] * 4, form, label))
        assert ciphers[0].decrypt(multiplied(total, 1, 4), form, label, 2).tolist() == [400, 0]
        with pytest.raises(BadTotal):
            ciphers[0].decrypt(multiplied(total, factor, 4), form, label, 2)


def test_a_tag_holds_for_no_multiple_and_no_other_round_or_roster():
    """In the clear, where no check on the size of a limb can stop the forgery first."""
    checksum, sites = Checksum(b"key"), ["a", "b", "c"]
    for limbs in (np.zeros(3), np.array([7.0, -1, 0])):
        total = sum(checksum.append(limbs, "1", site) for site in sites)
        assert [factor for factor in range(-9, 10) if checksum.holds(factor * total, "1", sites)] == [1]
        assert not checksum.holds(total, "2", sites)
        assert not checksum.holds(3 * checksum.append(limbs, "1", "a"), "1", sites)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(-(2**50), 2**50), min_size=1, max_size=6))
def test_padded_whole_numbers_add_up_exactly(values):
    terms = zip(values, pairs_of(len(values)), strict=True)
    limbs = [RING.pack(np.array([value], float), pad(pairs, "1", 1)) for value, pairs in terms]
    assert np.abs(limbs).max() <= 2**31
    assert RING.unpack(sum(limbs)).tolist() == [sum(values)]


def test_the_carries_of_a_padded_sum_do_not_depend_on_its_terms():
    def low_limbs(*terms):
        pairs = pairs_of(len(terms))
        return sum(
            RING.pack(np.full(4000, float(x)), pad(each, "1", 4000))
            for x, each in zip(terms, pairs, strict=True)
        )[1::2]

    carries = [np.mean(low_limbs(*terms) != 0) for terms in ([0, 0, 0], [2**31, 2**31, -(2**32)])]
    assert carries == pytest.approx([0.25, 0.25], abs=0.04)
