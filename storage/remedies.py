"""What an operator can do about a failure of the exchange."""

import errno
import re
from typing import NamedTuple

# What S3 clients say, what to do about it, and whether to stop trying. The first match counts.
_KNOWN = [
    ("RequestTimeTooSkewed", "Set this machine's clock, best with NTP", True),
    (
        "CERTIFICATE_VERIFY_FAILED",
        "Set AWS_CA_BUNDLE to a file with the certificate of the authority that signed the store's",
        True,
    ),
    (
        "SSLError",
        "Check that AWS_CA_BUNDLE names a file of certificates, and that the store speaks TLS",
        False,
    ),
    (
        "Credentials|InvalidAccessKeyId|SignatureDoesNotMatch|ExpiredToken",
        "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY to this party's credentials",
        True,
    ),
    (
        "AccessDenied",
        "Use this party's own credentials, with the policy that `cipherfill study policies` writes for it "
        "(pruning has a policy of its own)",
        True,
    ),
    ("NotImplemented", "Use a store that supports conditional writes (If-None-Match)", True),
    ("PermissionError", "Give this user the permissions to read and write there", True),
    ("Proxy", "Check HTTPS_PROXY, and that the proxy lets this machine reach the store", False),
    (
        "EndpointConnectionError|ConnectTimeoutError",
        "Check AWS_ENDPOINT_URL and the firewall, and set HTTPS_PROXY if this machine needs a proxy",
        False,
    ),
]
_PASSWORD = re.compile(r"(?<=://)[^/\s]*@")


class Cause(NamedTuple):
    text: str
    remedy: str
    lasting: bool
    """Trying again will not help."""


def diagnose(error: Exception) -> Cause:
    # Prefect is told the text, and a proxy's address may hold a password.
    text = _PASSWORD.sub("", f"{type(error).__name__}: {error}")
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return Cause(text, "Make room with `cipherfill audit prune`", False)
    for sign, remedy, lasting in _KNOWN:
        if re.search(sign, f"{text} {error.__cause__}"):
            return Cause(text, remedy, lasting)
    return Cause(text, "Check the connection and the permissions", False)
