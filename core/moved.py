"""Keeps stored estimators loading. Their pickles name modules, and lack what was added since."""

import sys
from typing import Any

from .methods import encoding, model
from .methods.gaussian import fit as gaussian_fit
from .methods.svd import fit as svd_fit

_FORMAT_1 = {"encoding": encoding, "model": model, "gaussian_fit": gaussian_fit, "svd_fit": svd_fit}


def register_old_names() -> None:
    """A pickle imports the estimator before any of its parts, so that is the time to call this."""
    sys.modules.update({f"{__package__}.{name}": module for name, module in _FORMAT_1.items()})


def upgraded(state: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    state = defaults | state
    if state.pop("_wants_frames", False):
        state["_sklearn_output_config"] = {"transform": "pandas"}
    return state
