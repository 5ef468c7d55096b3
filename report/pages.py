"""The two pages: one for each site, and one for what all sites know in common."""

import base64
import hashlib
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from ..core.privacy.wording import EXACT
from ..tasks.delivery import ANALYSIS, METHODS, SITES
from ..tasks.results import SiteResult, describe, merged_findings
from . import structure
from .accuracy import comparisons
from .answers import show
from .convergence import curve
from .distributions import distributions
from .gaps import find_gaps
from .methods import methods
from .sharing import kinds_shared
from .templates import TEMPLATES, read


def render(results: Sequence[SiteResult]) -> dict[str, bytes]:
    """The pages, the figures and the methods paragraph, by their place in the output folder."""
    pages = {f"{SITES}/{result.name}/report.html": site_page(result) for result in results}
    figures = {
        f"{ANALYSIS}/{each.analysis.name}.svg": figure.encode(errors="replace")
        for each in results[0].imputation.answers
        if (figure := show(each).figure)
    }
    if draft := _methods(results):
        figures[f"{ANALYSIS}/{METHODS}"] = f"{draft}\n".encode(errors="replace")
    return pages | figures | {"report.html": overview_page(results)}


def site_page(result: SiteResult) -> bytes:
    """The site's own table and the totals that all sites see. No other site is named."""
    learned = result.imputation.learned
    gaps = find_gaps(result.cells, learned)
    return _render(
        "site.jinja",
        result,
        # A level that only other sites have is theirs, although the study file lists it.
        structure.labels_in_use(learned.model.encoding, learned.values),
        name=result.name,
        methods=_methods([result]),
        answers=[show(each, each.own) for each in result.imputation.answers],
        findings=dict.fromkeys(result.findings, ()),
        gaps=gaps,
        distributions=distributions(result.cells, learned, gaps),
        comparisons=comparisons(result.imputation.errors),
        draws=len(result.imputation.draws),
        warnings=result.warnings,
        sent=result.receipt.size,
        shared=kinds_shared([result.receipt]),
    )


def overview_page(results: Sequence[SiteResult]) -> bytes:
    """For whoever ran all the sites: what they all know, their findings, and links to their pages."""
    first, *others = results
    if not others:
        return site_page(first)
    return _render(
        "overview.jinja",
        first,
        range(first.imputation.learned.model.encoding.width),
        findings=merged_findings(results),
        methods=_methods(results),
        answers=[show(each) for each in first.imputation.answers],
        roster=[each.name for each in results],
        warnings=[each for each in first.warnings if all(each in other.warnings for other in others)],
        sent=fmean(each.receipt.size for each in results),
        shared=kinds_shared([each.receipt for each in results]),
    )


def _methods(results: Sequence[SiteResult]) -> str:
    privacy = describe(results)["privacy"]
    return methods(results[0], privacy and privacy["promise"])


def _render(template: str, result: SiteResult, shown: Sequence[int], **own: Any) -> bytes:
    """Adds what is the same at every site. `shown` are the encoded columns that the page may name."""
    learned, style = result.imputation.learned, read("style.css")
    page = TEMPLATES.get_template(template).render(
        style=style,
        style_hash=base64.b64encode(hashlib.sha256(style.encode()).digest()).decode(),
        plan=result.plan,
        run=result.receipt.run,
        digest=result.receipt.digest,
        sites=result.receipt.sites,
        rounds=len(result.receipt.uploads),
        rows=learned.census.encoding.rows,
        groups=learned.model.encoding.groups,
        privacy=describe([result])["privacy"],
        exact=EXACT,
        fitted=learned.model.fit is not None,
        converged=learned.converged,
        choice=learned.choice,
        notices=result.notices,
        actions=learned.census.actions,
        curve=curve(learned.changes, result.plan.model.tol),
        variance=structure.variance(learned.model),
        patterns=structure.patterns(learned.model, shown),
        correlations=structure.correlations(learned.model, shown),
        **own,
    )
    # Text from a frame may hold lone surrogates, which UTF-8 cannot.
    return page.encode(errors="replace")
