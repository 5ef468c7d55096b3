"""Fixed-point numbers as signed 32-bit limbs, one a slot.

CKKS is approximate, but its error on a sum of such integers is far below a half. Rounding therefore
makes the sum exact, and lets out none of the noise, which would reveal the key.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .errors import OutOfRange

Floats = NDArray[np.float64]
Words = NDArray[np.uint64]

BASE = 2.0**32


@dataclass(frozen=True)
class Format:
    whole_limbs: int
    fraction_limbs: int

    @property
    def limbs(self) -> int:
        return self.whole_limbs + self.fraction_limbs

    @property
    def limit(self) -> float:
        return BASE**self.whole_limbs / 2

    @property
    def _units(self) -> Floats:
        return np.ldexp(1.0, 32 * np.arange(self.whole_limbs - 1, -self.fraction_limbs - 1, -1))

    def pack(self, values: Floats) -> Floats:
        if not (np.abs(values) < self.limit).all():
            raise OutOfRange(
                f"A summary is not finite, or is beyond ±{self.limit:.2g}. "
                "Rescale very large columns, or use fewer components."
            )
        rest, limbs = np.array(values, dtype=float), np.empty((len(values), self.limbs))
        for i, unit in enumerate(self._units):
            limbs[:, i] = np.rint(rest / unit)
            rest -= limbs[:, i] * unit
        return limbs.ravel()

    def unpack(self, limbs: Floats) -> Floats:
        """The floats nearest to the exact totals."""
        terms = limbs.reshape(-1, self.limbs) * self._units
        return np.fromiter(map(math.fsum, zip(*terms.T.tolist(), strict=True)), float)


class Ring:
    """Whole numbers modulo 2⁶⁴, so that they can be padded.

    Sums of limbs show their carries, and so say more about their terms than the total does. Padded
    terms are uniform but for their total, so their carries say nothing.
    """

    limbs = 2

    def pack(self, values: Floats, pad: Words) -> Floats:
        if not ((np.abs(values) < 2.0**53) & (values == np.rint(values))).all():
            raise OutOfRange("A noisy summary is not a whole number of steps, or is too large.")
        words = values.astype(np.int64).view(np.uint64) + pad
        low = words.astype(np.uint32).view(np.int32)
        high = (words - low.astype(np.int64).view(np.uint64)).view(np.int64) >> 32
        return np.column_stack([high, low]).astype(float).ravel()

    def unpack(self, limbs: Floats) -> Floats:
        high, low = limbs.astype(np.int64).reshape(-1, 2).T
        return np.asarray((high << 32) + low, dtype=float)


RING = Ring()
"""For noisy summaries."""
NARROW = Format(whole_limbs=1, fraction_limbs=2)
"""For counts and standardised statistics."""
WIDE = Format(whole_limbs=6, fraction_limbs=6)
"""For the users' own units, and their squares."""
WHOLE = Format(whole_limbs=1, fraction_limbs=0)
