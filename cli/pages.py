"""Where the report's pages go. Flows lie below the report in the layout, so they are handed this."""

from collections.abc import Sequence

from ..report.pages import overview_page, site_page
from ..tasks.delivery import SITES
from ..tasks.results import SiteResult


def render(results: Sequence[SiteResult]) -> dict[str, bytes]:
    pages = {f"{SITES}/{result.name}/report.html": site_page(result) for result in results}
    return pages | {"report.html": overview_page(results)}
