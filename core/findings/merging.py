"""One message for each cause, however many columns and sites it touches."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..schema import Finding, Remedy

MAX_NAMED = 30

BySite = Mapping[str, Sequence[Finding]]
"""Where sites word a finding differently, the first one's words are taken."""


def by_cause(findings: Iterable[Finding]) -> list[Finding]:
    return list(across_sites({"": list(findings)}))


def across_sites(by_site: BySite) -> dict[Finding, list[str]]:
    """With the sites that have each."""
    groups: dict[tuple[str, str], list[tuple[str, Finding]]] = {}
    ruled: dict[str, tuple[str, str]] = {}
    for site, findings in by_site.items():
        for part in (part for each in findings for part in each.parts or [each]):
            cause = part.column if part.cause is None else part.cause
            if part.remedy and part.remedy.ending:
                # Sites may suggest different rules for one column, which together would be too narrow.
                first_site, rule = ruled.setdefault(part.column, (site, cause))
                cause = cause if site == first_site else rule
            groups.setdefault((part.kind, cause), []).append((site, part))
    return {
        _as_one([part for _, part in group]): list(dict.fromkeys(site for site, _ in group))
        for group in groups.values()
    }


def by_column(findings: Iterable[Finding]) -> list[dict[str, Any]]:
    """For programs: an entry for each column. Columns with one cause share their message."""
    return [
        each.model_dump() | {"column": column}
        for each in findings
        for column in dict.fromkeys(part.column for part in each.parts or [each])
    ]


def by_column_with_sites(by_site: BySite) -> list[dict[str, Any]]:
    own = {
        site: {(each["column"], each["kind"]) for each in by_column(found)} for site, found in by_site.items()
    }
    return [
        each | {"sites": [site for site in own if (each["column"], each["kind"]) in own[site]]}
        for each in by_column(across_sites(by_site))
    ]


def _as_one(parts: list[Finding]) -> Finding:
    first, details = parts[0], dict[str, str]()
    for part in parts:
        details.setdefault(part.column, part.detail)
    message = first.message
    if len(details) > 1:
        names = [f"{column!r} ({detail})" if detail else repr(column) for column, detail in details.items()]
        more = f" and {len(names) - MAX_NAMED} more" * (len(names) > MAX_NAMED)
        listed = ", ".join(names[:MAX_NAMED]) + more
        message = f"This concerns {len(names)} columns: {listed}. In the first: {message}"
    if first.remedy:
        message += " " + _option([part.remedy for part in parts if part.remedy])
    return Finding(column=first.column, kind=first.kind, message=message, parts=tuple(parts))


def _option(remedies: list[Remedy]) -> str:
    short = all(each.shortcuts for each in remedies)
    items = dict.fromkeys(item for each in remedies for item in (each.shortcuts if short else each.items))
    return remedies[0].option + shlex.quote(",".join(items) + remedies[0].ending)
