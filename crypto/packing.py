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


NARROW = Format(whole_limbs=1, fraction_limbs=2)
"""For counts and standardised statistics."""
WIDE = Format(whole_limbs=6, fraction_limbs=6)
"""For the users' own units, and their squares."""
