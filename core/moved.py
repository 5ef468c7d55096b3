"""Pickles name modules. These are the names under which stored estimators know ours."""

import sys

from .methods import encoding, model
from .methods.gaussian import fit as gaussian_fit
from .methods.svd import fit as svd_fit

_FORMAT_1 = {"encoding": encoding, "model": model, "gaussian_fit": gaussian_fit, "svd_fit": svd_fit}


def register_old_names() -> None:
    """A pickle imports the estimator before any of its parts, so that is the time to call this."""
    sys.modules.update({f"{__package__}.{name}": module for name, module in _FORMAT_1.items()})
