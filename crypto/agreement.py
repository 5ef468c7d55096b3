"""Secrets that each pair of sites shares for one run, and sealing the CKKS key with them."""

from collections.abc import Mapping

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand

from .errors import ProtocolError

WRAPPED_BYTES = 48
# Every key here encrypts one message only.
_NONCE = bytes(12)


def new_secret() -> bytes:
    return X25519PrivateKey.generate().private_bytes_raw()


def public_share(secret: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


class Pairs:
    """One site's view. `context` names the study, the run and everyone's public share."""

    def __init__(self, me: str, secret: bytes, shares: Mapping[str, bytes], context: str) -> None:
        self.me, self.sites, self._seeds = me, list(shares), {}
        mine = X25519PrivateKey.from_private_bytes(secret)
        for site, share in shares.items():
            try:
                shared = mine.exchange(X25519PublicKey.from_public_bytes(share))
            except ValueError:
                raise ProtocolError(f"The key share of {site} is unusable.") from None
            info = " ".join(["cipherfill 1", context, *sorted([me, site])]).encode()
            self._seeds[site] = HKDF(SHA256(), 32, salt=None, info=info).derive(shared)

    def key(self, site: str, purpose: str) -> bytes:
        return HKDFExpand(SHA256(), 32, purpose.encode()).derive(self._seeds[site])

    def seal(self, content: bytes) -> bytes:
        """For all sites, this one included. Call it once a run."""
        key = ChaCha20Poly1305.generate_key()
        wrapped = [self._wrapper(site).encrypt(_NONCE, key, None) for site in self.sites]
        return b"".join([*wrapped, ChaCha20Poly1305(key).encrypt(_NONCE, content, None)])

    def unseal(self, sender: str, sealed: bytes) -> bytes:
        start = self.sites.index(self.me) * WRAPPED_BYTES
        try:
            key = self._wrapper(sender).decrypt(_NONCE, sealed[start : start + WRAPPED_BYTES], None)
            return ChaCha20Poly1305(key).decrypt(_NONCE, sealed[len(self.sites) * WRAPPED_BYTES :], None)
        except InvalidTag:
            raise ProtocolError(f"The key that {sender} sealed does not open.") from None

    def _wrapper(self, site: str) -> ChaCha20Poly1305:
        return ChaCha20Poly1305(self.key(site, "seal"))
