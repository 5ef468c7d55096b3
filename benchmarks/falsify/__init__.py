"""Trying to break the privacy bound, as a coalition that knows every other row and supplies the totals.

One site lives through several runs twice, from files with and without one extreme patient. Both lives get
the same totals, secrets and noised values, so each release differs only by the patient's mark. The noise is
then measured, not assumed, by living again with the real sampler. Marks over noise, added in squares, are
the separation of the two worlds in standard deviations. The account allows √(2ρ) for the ρ that it charged.
"""

import argparse

from ..page import DOCS, publish, table
from .cases import CASES
from .spies import Spy, observe, replay
from .worlds import Worlds, noise_times

__all__ = ["CASES", "Spy", "Worlds", "noise_times", "observe", "replay", "run"]


def run(options: argparse.Namespace) -> None:
    rows, repeats = [], 8 if options.quick else 20
    for name, case in CASES.items():
        honest = (worlds := Worlds(case)).verdict(repeats)
        with noise_times(2 / 3):
            faulty = worlds.verdict(repeats)
        figures = {"As built": honest, "With two thirds of the noise": faulty}
        shown = {title: f"{each.overall:.2f}, {each.worst:.2f}" for title, each in figures.items()}
        rows.append({"Case": name, "Releases": len(worlds.releases), **shown})
    publish(DOCS / "privacy.md", "falsify", table(rows), options)
