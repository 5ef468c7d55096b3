"""What is printed before and after a run."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ..core.schema import Finding, Schema
from ..core.site.evaluation import Error
from ..tasks.delivery import Delivered
from ..tasks.results import SiteResult, describe, merged_findings, non_convergence
from .answers import show_answer
from .console import say, show_table, warn

MAX_LISTED = 40


def show_schema(schema: Schema, passed: Mapping[str, str]) -> None:
    kinds = {
        "Numeric": [each.name for each in schema.columns if each.numeric],
        "Categorical": [f"{each.name} ({each.width} levels)" for each in schema.columns if not each.numeric],
        "Groups": [schema.group] if schema.group else [],
        "Patients": [schema.patient] if schema.patient else [],
        "Not filled": [each.name for each in schema.columns if each.no_fill],
        "Filled only in some rows": [each.name for each in schema.columns if each.only_if],
        "Passed through": [f"{name} ({reason})" for name, reason in passed.items()],
    }
    for kind, names in kinds.items():
        if names:
            more = f", and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
            say(f"{kind}: {', '.join(names[:MAX_LISTED])}{more}")


def show_run(results: Sequence[SiteResult], delivered: Sequence[Delivered], out: Path) -> None:
    facts = describe(results)
    guarded: dict[str, list[str]] = {}
    for action in facts["guards"]:
        if action["column"] is None:
            warn(action["reason"])
        else:
            guarded.setdefault(f"{action['action']}. {action['reason']}", []).append(repr(action["column"]))
    for what, columns in guarded.items():
        say(f"Guard on {', '.join(columns)}: {what}")
    for finding, sites in merged_findings(results).items():
        show_finding(finding, sites if len(results) > 1 else ())
    for notice in facts["notices"]:
        say(f"Note: {notice}")
    show_delivered(delivered, out)
    if facts["converged"]:
        say(
            f"{results[0].imputation.learned.choice.candidate} converged in {facts['iterations']} iterations."
        )
    else:
        warn(non_convergence(facts["iterations"]))
    say(f"{facts['rounds']} encrypted rounds; {facts['bytes_per_site'] / 1e6:.1f} MB uploaded a site.")
    if privacy := facts["privacy"]:
        say(f"Privacy: {privacy['statement']}")
        if privacy["reserve"] is not None:
            say(f"Every patient has at least {privacy['left']:.0%} of the budget left.")
    else:
        say("Privacy: exact totals, with no bound. An epsilon would give one.")
    say(f"Audit digest: {facts['digest']}")
    say(f"Report: {out / 'report.html'}")
    show_errors({each.name: each.imputation.errors for each in results})
    for answer, about in zip(results[0].imputation.answers, facts["analyses"], strict=True):
        show_answer(answer, about["notes"], out)


def show_finding(finding: Finding, sites: Sequence[str] = ()) -> None:
    where = f" at {', '.join(sites[:3])}{f' and {len(sites) - 3} more' * (len(sites) > 3)}" if sites else ""
    warn(f"{finding.column!r}{where}: {finding.message}")


def show_delivered(delivered: Sequence[Delivered], out: Path) -> None:
    for notice in (notice for each in delivered for notice in each.notices):
        say(f"Note: {notice}")
    where = out / delivered[0].name if len(delivered) == 1 else f"{len(delivered)} tables in {out}"
    say(f"Filled {sum(each.filled for each in delivered):,} gaps: {where}", "bold green")


def show_errors(errors: Mapping[str, Sequence[Error]]) -> None:
    rows: dict[tuple[str, str], dict[str, str]] = {}
    for site, own in errors.items():
        for error in own:
            figures = ("-" if each is None else f"{each:.3f}" for each in (error.rmse, error.wrong))
            row = rows.setdefault((error.hidden, site), {"site": site, "hidden": error.hidden})
            row[error.imputer] = " / ".join(figures)
    if rows:
        say("\nError of numbers (RMSE, in standard deviations) / share of categories wrong. Lower is better.")
        show_table([rows[key] for key in sorted(rows, key=lambda key: key[0])])
        if any(not error.cells for own in errors.values() for error in own):
            say("A dash: there were too few cells to hide, or nothing to impute them from.")
