"""Ciphertexts as plain coefficients. All knowledge of TenSEAL's and SEAL's serialisation is here.

Messages carry coefficients only, and only its coefficients are taken from a key. So SEAL never parses
what another party wrote, and archives do not depend on its format.
"""

import re
import struct
from functools import cache

import numpy as np
import tenseal
import zstandard
from numpy.typing import NDArray
from tenseal import sealapi

from .errors import ProtocolError

Coefficients = NDArray[np.uint64]

DEGREE = 4096
SLOTS = DEGREE // 2
MODULUS_BITS = [45, 44, 20]
SCALE = 2.0**36
# The primes that SEAL picks for those sizes. The third serves keys only.
MODULI = np.array([[35184371884033], [17592186028033]], dtype=np.uint64)
KEY_MODULI = np.vstack([MODULI, np.array([1032193], dtype=np.uint64)])
SHAPE = (2, len(MODULI), DEGREE)
COUNT = 2 * len(MODULI) * DEGREE

_STORED = np.dtype([("low", "<u4"), ("high", "<u2")])
CIPHERTEXT_BYTES = COUNT * _STORED.itemsize

_SEAL_HEADER = struct.Struct("<HBBBBHQ")
_SEAL_MAGIC = b"\x5e\xa1\x10"
_VECTOR_START = b"\x0a\x02\x80\x10\x12"
_VECTOR_END = b"\x19" + struct.pack("<d", SCALE)
_KEY_BYTES = 8 * len(KEY_MODULI) * DEGREE
_KEY_END = b"\x20\x01"


def to_bytes(ciphertext: Coefficients) -> bytes:
    stored = np.empty(SHAPE, _STORED)
    stored["low"], stored["high"] = ciphertext, ciphertext >> np.uint64(32)
    return stored.tobytes()


def from_bytes(content: bytes | memoryview) -> Coefficients:
    stored = np.frombuffer(content, _STORED).reshape(SHAPE)
    ciphertext: Coefficients = stored["high"].astype(np.uint64) << np.uint64(32) | stored["low"]
    if (ciphertext >= MODULI).any():
        raise ProtocolError("it holds something other than ciphertexts")
    return ciphertext


def from_vector(vector: tenseal.CKKSVector) -> Coefficients:
    serialised = vector.serialize()
    compressed = serialised[serialised.index(_SEAL_MAGIC) + _SEAL_HEADER.size : -len(_VECTOR_END)]
    body = zstandard.decompress(compressed, max_output_size=len(_preamble()) + 8 * COUNT)
    # Checked on every use: a silent change of format could leave an upload unmasked.
    if body[: -8 * COUNT] != _preamble() or not serialised.startswith(_VECTOR_START):
        raise ProtocolError("This TenSEAL writes ciphertexts in an unknown way. Install tenseal 0.3.18.")
    return np.frombuffer(body, "<u8", offset=len(_preamble())).reshape(SHAPE).copy()


def to_vector(ciphertext: Coefficients, context: tenseal.Context) -> tenseal.CKKSVector:
    body = _preamble() + ciphertext.astype("<u8", copy=False).tobytes()
    sealed = _header(len(body)) + body
    return tenseal.ckks_vector_from(context, _VECTOR_START + _sized(sealed) + _VECTOR_END)


def new_context() -> tenseal.Context:
    """With a fresh secret key. Symmetric, as everyone who encrypts may also decrypt."""
    context = tenseal.context(
        tenseal.SCHEME_TYPE.CKKS,
        DEGREE,
        coeff_mod_bit_sizes=MODULUS_BITS,
        encryption_type=tenseal.ENCRYPTION_TYPE.SYMMETRIC,
        n_threads=1,
    )
    context.global_scale = SCALE
    return context


def serialise(context: tenseal.Context, *, secret: bool) -> bytes:
    keys = {"save_public_key": False, "save_relin_keys": False, "save_galois_keys": False}
    return bytes(context.serialize(save_secret_key=secret, **keys))


@cache
def keyless_context() -> tenseal.Context:
    return tenseal.context_from(serialise(new_context(), secret=False), n_threads=1)


def new_key() -> bytes:
    """TenSEAL's form of a fresh secret context, but uncompressed, so that it can be checked unparsed."""
    return _as_key(_split_key(new_context())[1])


def context_of(key: bytes) -> tenseal.Context:
    """From another party's `new_key`."""
    parameter_id = _own_key()[1][:32]
    coefficients = key[-_KEY_BYTES - len(_KEY_END) : -len(_KEY_END)]
    fits = len(coefficients) == _KEY_BYTES and key.endswith(_KEY_END) and parameter_id in key[:-_KEY_BYTES]
    if not fits or (np.frombuffer(coefficients, "<u8").reshape(-1, DEGREE) >= KEY_MODULI).any():
        raise ProtocolError("The run's key is unusable. Install the same TenSEAL at all sites.")
    return tenseal.context_from(_as_key(coefficients), n_threads=1)


def _as_key(body: bytes) -> bytes:
    """Only the coefficients at the end of `body` are used. All else is this site's own."""
    start, preamble = _own_key()
    sealed = _header(len(preamble) + _KEY_BYTES) + preamble + body[-_KEY_BYTES:]
    return start + b"\x1a" + _sized(b"\x0a" + _sized(sealed)) + _KEY_END


@cache
def _own_key() -> tuple[bytes, bytes]:
    """What precedes the secret in a serialised context, and the coefficients in the secret."""
    start, body = _split_key(new_context())
    return start, body[:-_KEY_BYTES]


def _split_key(context: tenseal.Context) -> tuple[bytes, bytes]:
    serialised = serialise(context, secret=True)
    # The secret is framed twice, each time by a tag and a length of three bytes.
    found = re.match(rb"(.{2,200}?)\x1a...\x0a...(?=%s)" % re.escape(_SEAL_MAGIC), serialised, re.DOTALL)
    if not (found and serialised.endswith(_KEY_END)):
        raise ProtocolError("This TenSEAL writes keys in an unknown way. Install tenseal 0.3.18.")
    compressed = serialised[found.end() + _SEAL_HEADER.size : -len(_KEY_END)]
    return found[1], zstandard.decompress(compressed, max_output_size=2 * _KEY_BYTES)


def _sized(field: bytes) -> bytes:
    """After its length, as protocol buffers write one of 15 to 21 bits."""
    size = len(field)
    return bytes([size & 0x7F | 0x80, size >> 7 & 0x7F | 0x80, size >> 14]) + field


def _parameter_id(context: tenseal.Context) -> bytes:
    return struct.pack("<4Q", *context.seal_context().data.first_parms_id())


def _header(size: int) -> bytes:
    ours = sealapi.Serialization.SEALHeader()
    version, uncompressed = (ours.version_major, ours.version_minor), 0
    return _SEAL_HEADER.pack(0xA15E, _SEAL_HEADER.size, *version, uncompressed, 0, _SEAL_HEADER.size + size)


@cache
def _preamble() -> bytes:
    """What precedes the coefficients: parameters, NTT form, shape, scale, correction, array length."""
    fields = struct.pack("<?QQQdQ", True, 2, DEGREE, len(MODULI), SCALE, 1)
    return _parameter_id(keyless_context()) + fields + _header(8 + 8 * COUNT) + struct.pack("<Q", COUNT)
