"""Value labels in SPSS and Stata files. Labels stand for their codes, as sites number them differently."""

import re
from dataclasses import dataclass
from math import isfinite
from typing import Any, Self

import numpy as np
import pandas as pd

from ...core.cells.frames import Fill
from ...core.schema import Flags
from ...core.spelling import MISSING, canonical, spell, to_number
from .dialect import Expected

_NOT_APPLICABLE = re.compile(
    r"(not|non|n|in)[ ./_-]?applic|(does ?n[o']t|not) apply|^\W*(n[/.]a|inap|iap|nap|n\.?v\.?t)\W*$|skip|"
    r"nicht zutreffend|trifft nicht zu|entfällt|sans objet|no (aplica|procede)|niet van toepassing"
)

Labels = dict[Any, str]
"""By code."""


@dataclass(frozen=True)
class Labelling:
    """How one column's codes are read."""

    labels: Labels
    by_label: bool
    expected: Expected
    guessed: bool = False

    @classmethod
    def of(cls, labels: Labels, series: pd.Series, expected: Expected | None) -> Self:
        """The cells have a say only where no study has."""
        # As from Stata's `encode`, which numbers the grades 0 to 4 from 1.
        renumbered = any(
            isfinite(to_number(label)) and canonical(label) != canonical(code)
            for code, label in labels.items()
        )
        if expected is None:
            observed = series.dropna()
            if len(observed) and observed.isin(list(labels)).all():
                words = frozenset(map(canonical, labels.values())) - MISSING
                return cls(labels, True, Expected(False, words, MISSING), guessed=True)
            return cls(labels, renumbered, Expected(True, frozenset(), MISSING))
        # A label that repeats its code says nothing of which the study means.
        telling = {code: label for code, label in labels.items() if canonical(label) != canonical(code)}
        labels_known = any(canonical(label) in expected.words for label in telling.values())
        codes_known = any(canonical(code) in expected.words for code in telling)
        by_label = labels_known or (renumbered if expected.numeric else bool(telling) and not codes_known)
        return cls(labels, by_label, expected)

    def meaning(self, code: Any) -> Any:
        if (label := self.labels.get(code)) is None:
            return code
        words, gaps = self.expected.words, self.expected.gaps
        if not self.by_label:
            return label if canonical(label) in gaps and canonical(code) not in words else code
        understood = canonical(label) in words or (self.expected.numeric and isfinite(to_number(label)))
        return code if canonical(code) in gaps and not understood else label

    def read(self, series: pd.Series) -> pd.Series:
        changed = {code: self.meaning(code) for code in self.labels if self.meaning(code) is not code}
        if not (rows := series.isin(list(changed))).any():
            return series
        shown = series.astype(object).mask(rows, series.map(changed))
        return shown.astype("category") if self.guessed else shown

    def not_applicable(self, stored: pd.Series, values: pd.Series) -> Flags:
        """Codes with such a label, unless they are levels and the file does not declare them missing."""
        codes = [code for code, label in self.labels.items() if _NOT_APPLICABLE.search(str(label).casefold())]
        levels = [code for code in codes if canonical(self.meaning(code)) in self.expected.words]
        return np.asarray(stored.isin(codes) & (values.isna() | ~stored.isin(levels)))

    def codes(self, fill: Fill, stored: pd.Series, *, textual: bool) -> tuple[list[Any], Labels]:
        """The code of each imputed cell, and the labels with any that the file lacked."""
        labels = dict(self.labels)
        if fill.column.numeric and not self.by_label:
            return [spell(each) if textual else each for each in fill.values.tolist()], labels
        known = {canonical(self.meaning(code)): code for code in labels if isinstance(code, str) == textual}
        if not fill.column.numeric:
            known |= {
                canonical(fill.column.levels[at]): stored.iloc[row] for at, row in fill.examples().items()
            }
        taken = [code for code in [*labels, *stored.dropna().unique()] if not isinstance(code, str)]
        free, codes = int(max(taken, default=0)) + 1, {}
        for value in np.unique(fill.values).tolist():
            text = spell(value) if fill.column.numeric else fill.column.levels[int(value)]
            if canonical(text) in known:
                codes[value] = known[canonical(text)]
            elif not self.by_label and (textual or spell(to_number(text)) == text):
                codes[value] = text if textual else to_number(text)
                free = free if textual else max(free, int(codes[value]) + 1)
            else:
                codes[value], free = text if textual else free, free + 1
                labels[codes[value]] = text
        return [codes[value] for value in fill.values.tolist()], labels
