"""S3 policies under which each party of a study can read the exchange, and write only its own messages."""

import json
import re
from pathlib import Path

from ..core.errors import InputError
from ..core.study import COORDINATOR, Study
from .files import write_atomically

# No party's name has a dot, so none can take this one.
PRUNING = "audit.prune"
# Of an address: anything else could be a wildcard or a variable in a policy.
_PLAIN = re.compile(r"[\w.=+,@/-]+", re.ASCII)

Statement = dict[str, object]


def policies_of(study: Study, *, write_once: bool = False) -> dict[str, Statement]:
    """By party. None allows deleting: pruning replaces a message by its signed header."""
    root = _arn(study.exchange)
    # Without the right to list the whole bucket, Amazon calls a message that has not come yet forbidden.
    reading = [_allow("List", "ListBucket", root.partition("/")[0]), _allow("Read", "GetObject", f"{root}/*")]
    only_new = {"Condition": {"Null": {"s3:if-none-match": "false"}}} if write_once else {}
    writing = {
        party: _allow("WriteOwnMessages", "PutObject", f"{root}/*/*.{party}.msg") | only_new
        for party in (COORDINATOR, *study.roster)
    }
    writing[PRUNING] = _allow("Prune", "PutObject", f"{root}/*/*.msg", f"{root}/*/pruned")
    return {name: {"Version": "2012-10-17", "Statement": [*reading, each]} for name, each in writing.items()}


def write_policies(study: Study, folder: Path, *, write_once: bool = False) -> list[Path]:
    files = {
        folder / f"{name}.json": each for name, each in policies_of(study, write_once=write_once).items()
    }
    for path, policy in files.items():
        write_atomically(path, json.dumps(policy, indent=2).encode() + b"\n")
    return list(files)


def _arn(exchange: str) -> str:
    if not exchange.startswith("s3://"):
        raise InputError(
            f"Policies are for an exchange on S3, and this study's is {exchange}. "
            'Set exchange = "s3://bucket/prefix" in the study.'
        )
    if not _PLAIN.fullmatch(place := exchange.removeprefix("s3://").rstrip("/")):
        raise InputError(f"A policy cannot name {exchange}. Use letters, digits and any of . _ - / in it.")
    return f"arn:aws:s3:::{place}"


def _allow(name: str, action: str, *resources: str) -> Statement:
    return {"Sid": name, "Effect": "Allow", "Action": [f"s3:{action}"], "Resource": list(resources)}
