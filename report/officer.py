"""The page that a site's data protection officer signs. It holds nothing of any patient."""

import base64
import hashlib
from datetime import UTC, datetime

from ..core.privacy import wording
from ..core.release import RELEASE
from ..core.study import COORDINATOR
from ..crypto.identity import fingerprint
from ..tasks.looking.history import History
from .templates import TEMPLATES, read


def officers_page(history: History) -> bytes:
    study, balance, style = history.study, history.balance, read("officer.css")
    parties = {COORDINATOR: study.coordinator} | study.roster
    page = TEMPLATES.get_template("officer.jinja").render(
        **vars(history),
        style=style,
        style_hash=base64.b64encode(hashlib.sha256(style.encode()).digest()).decode(),
        release=RELEASE,
        today=datetime.now(UTC),
        parties={name: fingerprint(key) for name, key in parties.items()},
        promise=wording.promise(study, history.caveats) if balance else wording.EXACT,
        voided=not balance or bool(wording.exceptions(study, history.caveats)),
        few_sites=balance and wording.few_sites(study),
        spent_on=history.spent_on(),
    )
    return page.encode(errors="replace")
