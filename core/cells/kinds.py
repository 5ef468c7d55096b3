"""Tell what a column holds: measurements, categories, or something that stays outside the model."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import Errors
from ..schema import MAX_LEVELS, Floats, Indices
from ..spelling import canonical, limit_of, name_key, spell, to_number
from .columns import Distinct, has_numeric_dtype, read_numbers, usual_spellings, with_limits
from .parsing import Locate, cell_error, not_numbers

NUMERIC, CATEGORICAL, ID, DATE, TEXT = "numeric", "categorical", "id", "date", "free text"

FEW = 10
"""Up to this many distinct values say little about a column."""
MAX_CODES = 50
"""Codes such as 01 or a ward_id are categories up to this many, and ids beyond."""

_PLACES = "hosp|hospital|ward|site|centre|center|clinic|facility|practice|provider"
# What registries number, and join to "id" without a break, as in "patientunitstayid".
_THINGS = (
    f"{_PLACES}|patient|subject|person|participant|record|case|study|stay|unit|icu|visit|encounter|episode|"
    "admission|hadm|doctor|physician|surgeon|family|household|sample|specimen|scan|scanner|image|series|row"
)
_ID_NAME = re.compile(
    r"(.*[ _.-])?(id|identifier|mrn|uuid)|id[ _.-].*|u?subjid|row ?names?|"
    r"(pat|patient|subject|participant|record|case|person)[ _.-]?(id|no\.?|nr\.?|num|number)|"
    rf".*({_THINGS})(id|[ _.-]?key)|({_PLACES})[ _.-]?(no\.?|nr\.?|num|number|code)"
)
# Words that end in "id" and name no key.
_NO_KEY = re.compile(
    r".*(oid|lipid|acid|fluid|liquid|covid|valid|aid|solid|rapid|morbid|carotid|[mz]id|cerid|peptid)"
)
_PERSON = re.compile("patient|subject|participant|record|person")
_IDENTIFIER = re.compile(
    r"""id | mrn | u?subjid | ssn | initials
    | (pat|pt|patient|subject|participant|record|case|person|study) ~ (id|no\.?|nr\.?|number)
    | (nhs|insurance|social~security|passport) ~ (id|no\.?|nr\.?|number)
    | ((pat|pt|patient|first|last|sur|given|family|middle|maiden|full|fore|f|l)~)? name
    | (pr[eé])?nom | (vor|nach)name | nombre | apellidos? | adresse
    | ((home|postal|street|patient|e-?mail)~)? addr(ess)? (~(line)?~\d)? | street | city | town
    | (zip|post|postal) ~ code | zip | e-?mail | ((tele|cell|mobile|home)~)? phone (~(no\.?|number))?
    """.replace("~", "[ _.-]?"),
    re.VERBOSE,
)
_MONTH = r"(jan|feb|f[eé]v|m[aä]r|a[pbv]r|ma[iy]|ju[inl]|aug|ao[uû]|sep|o[ck]t|nov|d[eé][cz])[^\W\d]*\.?"
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d:?(\d\d)?)?"
_DATE = re.compile(
    rf"([a-z]{{3,9}},? )?(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|(19|20)\d\d[-/][01]\d|"
    rf"[01]?\d/(19|20)\d\d|(\d\d?(st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /]?(\d\d?(st|nd|rd|th)?,? )?\d\d(\d\d)?)"
    rf"(,?[ t:]{_TIME})?|{_TIME}"
)
_QUANTITY = re.compile(
    r"[<>≤≥~$€£]=? ?[-\d.,]+|[-\d.,]+ ?[%€£°]\w?|[-\d.,]+ [^\d\s]{1,8}|\d+[.,]\d+[^\d\s]{1,8}"
)
_TITRE = re.compile(r"[<>≤≥]?=? ?1 ?: ?[1-9]\d{0,5}")
_PADDED = re.compile(r"0\d+|\d{16,}")
_PLAIN = {"string", "empty", "boolean", "integer", "floating", "decimal", "mixed-integer-float"}


@dataclass(frozen=True)
class Sample:
    """One table's part of a column."""

    series: pd.Series
    locate: Locate
    missing: frozenset[str]

    @cached_property
    def distinct(self) -> Distinct:
        return Distinct.of(self.series)

    @cached_property
    def counted(self) -> list[tuple[object, int]]:
        """The distinct values that are not gaps, with their counts."""
        pairs = zip(self.distinct.values, self.distinct.counts().tolist(), strict=True)
        return [(value, count) for value, count in pairs if canonical(value) not in self.missing]

    @cached_property
    def glimpse(self) -> list[object]:
        """Enough of the distinct values to judge their form by."""
        values = self.distinct.values
        spread = values[:: len(values) // MAX_LEVELS + 1]
        return [value for value in spread if canonical(value) not in self.missing]

    @cached_property
    def reading(self) -> tuple[Floats, Indices]:
        return read_numbers(self.series, self.missing)

    @property
    def empty(self) -> bool:
        if has_numeric_dtype(self.series):
            return bool(np.isnan(self.reading[0]).all())
        return len(self.distinct.values) <= MAX_LEVELS and not self.glimpse


def levels_of(samples: Sequence[Sample]) -> tuple[str, ...]:
    return tuple(usual_spellings(pair for sample in samples for pair in sample.counted).values())


def kind_of(name: str, samples: Sequence[Sample], *, by_dtype: bool = False) -> str:
    """NUMERIC, CATEGORICAL, or the reason to pass the column through. No sample is empty."""
    texts = [sample for sample in samples if not has_numeric_dtype(sample.series)]
    if _IDENTIFIER.fullmatch(name_key(name)) and samples:
        return ID
    if not texts:
        return NUMERIC if by_dtype or not samples else _kind_of_numbers(name, samples)
    if any(sample.series.dtype.kind in "mM" for sample in texts):
        return DATE
    if any(isinstance(sample.series.dtype, pd.CategoricalDtype) for sample in texts):
        return CATEGORICAL
    if any(map(_holds_structures, texts)):
        return "neither numbers nor text"
    words = [spell(value).casefold() for sample in texts for value in sample.glimpse]
    if _mostly(_TITRE, words) and not _mostly(_DATE, [each for each in words if not _TITRE.fullmatch(each)]):
        return CATEGORICAL
    if _mostly(_DATE, words) or any(isinstance(each.series.dtype, pd.PeriodDtype) for each in texts):
        return DATE
    if len(texts) < len(samples) or any(np.isfinite(to_number(word)) for word in words):
        kind = _kind_of_digits(name, samples, codes_expected=by_dtype and len(texts) == len(samples))
        if kind is not None:
            return kind
    return _kind_of_words(name, samples, words)


def _kind_of_numbers(name: str, samples: Sequence[Sample]) -> str:
    columns = [sample.reading[0] for sample in samples]
    seen = np.concatenate([numbers[np.isfinite(numbers)] for numbers in columns])
    if not len(seen) or (seen != np.floor(seen)).any():
        return NUMERIC
    if _named_like_id(name) or any(map(_is_padded, samples)):
        return _kind_of_codes(len(np.unique(seen)), len(seen))
    if seen.min() >= 1900_01_01 and seen.max() < 2100_00_00:
        month, day = seen // 100 % 100, seen % 100
        if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all():
            return DATE
    if _PERSON.fullmatch(name_key(name)) and len(np.unique(seen)) > 2:
        return ID
    return ID if len(seen) > FEW and all(map(_is_serial, columns)) else NUMERIC


def _kind_of_digits(name: str, samples: Sequence[Sample], *, codes_expected: bool) -> str | None:
    """For text among which there are numbers. None if those are only labels."""
    numbers = np.concatenate([sample.reading[0] for sample in samples])
    numbers = numbers[~np.isnan(numbers)]
    distinct = np.unique(numbers)
    troubled = [sample for sample in samples if len(sample.reading[1])]
    if codes_expected:
        whole = (distinct == np.floor(distinct)).all()
        if (whole and not troubled) or (len(distinct) <= FEW and (whole or not troubled)):
            return None
    if not troubled:
        return _kind_of_numbers(name, samples)
    if _named_like_id(name) or _PERSON.fullmatch(name_key(name)):
        return None
    strays = Counter(
        spell(each).casefold() for sample in troubled for each in sample.series.iloc[sample.reading[1]]
    )
    if all(map(limit_of, strays)):
        return NUMERIC
    # Counted both ways, as "<5" may fill most rows of a laboratory value.
    if len(numbers) >= strays.total() or len(distinct) > len(strays):
        errors = Errors()
        for sample in troubled:
            if len(rows := with_limits(sample.series, *sample.reading)[1]):
                errors.add(not_numbers(sample.series, rows, sample.locate))
        errors.raise_any()
    return None


def _kind_of_words(name: str, samples: Sequence[Sample], words: list[str]) -> str:
    tallies = [_tally(sample) for sample in samples]
    observed = sum(count for _, count in tallies)
    distinct = max(count for count, _ in tallies)
    distinct = len(levels_of(samples)) if distinct <= MAX_LEVELS else sum(count for count, _ in tallies)
    spaces = np.mean([word.count(" ") for word in words]) if words else 0
    if _named_like_id(name):
        return _kind_of_codes(distinct, observed)
    # A few doses or age bands that recur are levels.
    if distinct > min(2 * FEW, max(observed * 0.75, 4)) and _mostly(_QUANTITY, words):
        _refuse_units(samples)
    if spaces >= 2 and distinct > max(observed / 2, 3):
        return TEXT
    # Sites may each count their patients from P001.
    one_a_row = all(count == len(sample.series) for (count, _), sample in zip(tallies, samples, strict=True))
    numbered = one_a_row and distinct > 2 and all(re.search(r"\d", word) for word in words)
    if numbered or (distinct > FEW and (one_a_row or distinct >= 0.9 * observed)):
        return TEXT if spaces >= 0.5 and not numbered else ID
    if _PERSON.fullmatch(name_key(name)) and distinct > FEW:
        return ID
    return TEXT if spaces >= 2 and distinct > MAX_LEVELS else CATEGORICAL


def _kind_of_codes(distinct: int, observed: int) -> str:
    return CATEGORICAL if distinct <= min(MAX_CODES, observed / 5) else ID


def _tally(sample: Sample) -> tuple[int, int]:
    """The numbers of distinct values and of observed cells. Of very many, only the commonest may be a gap."""
    values = sample.distinct.values
    if len(values) <= MAX_LEVELS:
        return len(sample.counted), sum(count for _, count in sample.counted)
    counts = sample.distinct.counts()
    commonest = int(counts.argmax())
    if canonical(values[commonest]) in sample.missing:
        counts = np.delete(counts, commonest)
    return len(counts), int(counts.sum())


def _refuse_units(samples: Sequence[Sample]) -> None:
    for sample in samples:
        if len(strays := sample.reading[1]):
            remedy = "Keep only the numbers, or name the column in --categorical or --id."
            raise cell_error(sample.series, strays[0], sample.locate, f"has a unit or a sign. {remedy}")


def may_be_key(name: str) -> bool:
    """Looser than what passes a column through: enough to ask."""
    return _named_like_id(name) or (name_key(name).endswith("id") and not _NO_KEY.fullmatch(name_key(name)))


def _named_like_id(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name_key(name)) or re.search(r"[a-z]I[Dd]$", name))


def _is_padded(sample: Sample) -> bool:
    """Leading zeros fill codes to one width. A lone "07" among other numbers is just a number."""
    if has_numeric_dtype(sample.series):
        return False
    words = [spell(value) for value in sample.glimpse]
    alike = len(set(map(len, words))) == 1 or len(sample.distinct.values) == len(sample.series)
    return alike and any(map(_PADDED.fullmatch, words))


def _is_serial(numbers: Floats) -> bool:
    """Whether whole numbers count the rows, or are record numbers of one great length."""
    low, high = numbers.min(), numbers.max()
    counting = high - low < 1.1 * len(numbers)
    long = 1e6 <= low <= high < 1e11 and len(spell(low)) == len(spell(high))
    return bool(counting or long) and len(np.unique(numbers)) == len(numbers)


def _holds_structures(sample: Sample) -> bool:
    if pd.api.types.infer_dtype(sample.series) in _PLAIN:
        return False
    first = sample.series.dropna().iloc[0]
    return isinstance(first, bytes | memoryview | complex | list | dict | set | np.ndarray)


def _mostly(pattern: re.Pattern[str], words: Iterable[str]) -> bool:
    matches = [len(word) < 60 and bool(pattern.fullmatch(word)) for word in words]
    return 2 * sum(matches) > len(matches)
