"""Whether the model that one site deals to all is the one that another site holds."""

import math

import numpy as np

from .shared import SharedModel

# Machines round differently, by far less than this.
RELATIVE, ABSOLUTE = 1e-5, 1e-9


def is_the_same(own: SharedModel, dealt: SharedModel) -> bool:
    if own.factored and own.within.shape == dealt.within.shape:  # A factor's columns have no set sign.
        signs = np.where(np.sum(own.within * dealt.within, axis=0) < 0, -1, 1)
        own = own.model_copy(update={"within": own.within * signs})
    return _is_close(own.model_dump(), dealt.model_dump())


def _is_close(ours: object, theirs: object) -> bool:
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(_is_close(ours[key], theirs[key]) for key in ours)
    if isinstance(ours, list | tuple) and isinstance(theirs, list | tuple):
        return len(ours) == len(theirs) and all(map(_is_close, ours, theirs))
    if isinstance(ours, float) and isinstance(theirs, float):
        gaps = math.isnan(ours) and math.isnan(theirs)
        return gaps or math.isclose(ours, theirs, rel_tol=RELATIVE, abs_tol=ABSOLUTE)
    return ours == theirs
