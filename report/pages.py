"""The two pages: one for each site, and one for what all sites know in common."""

from collections.abc import Sequence

from markupsafe import escape

from ..tasks.results import SiteResult


def site_page(result: SiteResult) -> bytes:
    state = "converged" if result.analysis.learned.converged else "did not converge"
    return f"<!doctype html><title>cipherfill</title><h1>{escape(result.name)}</h1><p>The fit {state}.".encode()


def overview_page(results: Sequence[SiteResult]) -> bytes:
    if len(results) == 1:
        return site_page(results[0])
    links = "".join(f'<li><a href="sites/{each.name}/report.html">{each.name}</a>' for each in results)
    return f"<!doctype html><title>cipherfill</title><ul>{links}</ul>".encode()
