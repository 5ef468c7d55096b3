"""The exact sum of sites' vectors: CKKS hides it from the coordinator, masks hide its terms from sites."""

from collections.abc import Iterator, Mapping

import numpy as np
import tenseal

from . import checksum, wire
from .agreement import Pairs
from .errors import BadMessage, BadTotal, ProtocolError
from .masks import mask, pad
from .packing import Floats, Format, Ring

# The last slot of each ciphertext holds 1, so that a total counts its own terms.
DATA_SLOTS = wire.SLOTS - 1
MAX_ROUNDING = 0.05


def new_key() -> bytes:
    return wire.new_key()


def _ciphertexts_for(limbs: int) -> int:
    return -(-limbs // DATA_SLOTS)


class SiteCipher:
    """Holds the run's secret key. It cannot encrypt without a mask."""

    def __init__(self, key: bytes, pairs: Pairs) -> None:
        self._context = wire.context_of(key)
        self._pairs, self._checksum = pairs, checksum.Checksum(key)
        self._used: set[str] = set()

    def encrypt(self, values: Floats, form: Format | Ring, label: str) -> bytes:
        """`label` selects the mask: the same at all sites, and new each time."""
        if label in self._used:
            raise ProtocolError("A mask was about to be used twice.")
        self._used.add(label)
        pairs = self._pairs
        limbs = (
            form.pack(values, pad(pairs, label, len(values))) if isinstance(form, Ring) else form.pack(values)
        )
        limbs = self._checksum.append(limbs, label, pairs.me)
        slots = np.ones((_ciphertexts_for(len(limbs)), wire.SLOTS))
        slots[:, :-1] = np.pad(limbs, (0, len(slots) * DATA_SLOTS - len(limbs))).reshape(len(slots), -1)
        upload = []
        for chunk, row in enumerate(slots):
            ciphertext = wire.from_vector(tenseal.ckks_vector(self._context, row, wire.SCALE))
            ciphertext[0] = (ciphertext[0] + mask(pairs, f"{label} {chunk}")) % wire.MODULI
            upload.append(wire.to_bytes(ciphertext))
        return b"".join(upload)

    def digest(self, text: str) -> bytes:
        return self._checksum.digest(text)

    def decrypt(self, total: bytes, form: Format | Ring, label: str, count: int) -> Floats:
        length = count * form.limbs + checksum.LIMBS
        if len(total) != _ciphertexts_for(length) * wire.CIPHERTEXT_BYTES:
            raise BadTotal("The total is not as long as this site's upload.")
        try:
            slots = np.array([wire.to_vector(each, self._context).decrypt() for each in _ciphertexts(total)])
        except ProtocolError:
            raise BadTotal("The total holds something other than ciphertexts.") from None
        rounded = np.rint(slots)
        limbs, terms = rounded[:, :-1].ravel()[:length], len(self._pairs.sites)
        whole = (np.abs(slots - rounded) < MAX_ROUNDING).all() and np.abs(limbs).max() <= terms * 2**31
        counted = whole and (rounded[:, -1] == terms).all()
        if not (counted and self._checksum.holds(limbs, label, self._pairs.sites)):
            raise BadTotal("The total does not decrypt: an upload is missing, altered or under another key.")
        return form.unpack(limbs[: -checksum.LIMBS])


def add(uploads: Mapping[str, bytes]) -> bytes:
    """The coordinator's whole part. It takes no key. Uploads are named for the sake of errors."""
    context, totals = wire.keyless_context(), list[tenseal.CKKSVector]()
    size = len(next(iter(uploads.values())))
    for name, upload in uploads.items():
        if len(upload) != size or not size or size % wire.CIPHERTEXT_BYTES:
            raise BadMessage(name, "its length does not fit the round")
        try:
            vectors = [wire.to_vector(each, context) for each in _ciphertexts(upload)]
            for total, vector in zip(totals, vectors, strict=False):
                total.add_(vector)
        except (ProtocolError, ValueError, RuntimeError):
            raise BadMessage(name, "it holds something other than ciphertexts") from None
        totals = totals or vectors
    return b"".join(wire.to_bytes(wire.from_vector(total)) for total in totals)


def _ciphertexts(content: bytes) -> Iterator[wire.Coefficients]:
    for start in range(0, len(content), wire.CIPHERTEXT_BYTES):
        yield wire.from_bytes(memoryview(content)[start : start + wire.CIPHERTEXT_BYTES])
