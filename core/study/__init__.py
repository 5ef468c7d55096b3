"""What the parties agree on: the study, its analyses and their formulas."""

from .plan import (
    AUTO,
    COORDINATOR,
    MAX_SITES,
    MIN_SITES,
    NO_PRIVACY,
    Guards,
    Member,
    Plan,
    Privacy,
    PublicKey,
    Rank,
    Roster,
    Settings,
    Study,
    check_sites,
    site_names,
)

__all__ = [
    "AUTO",
    "COORDINATOR",
    "MAX_SITES",
    "MIN_SITES",
    "NO_PRIVACY",
    "Guards",
    "Member",
    "Plan",
    "Privacy",
    "PublicKey",
    "Rank",
    "Roster",
    "Settings",
    "Study",
    "check_sites",
    "site_names",
]
