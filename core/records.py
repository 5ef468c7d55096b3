"""Helpers for pydantic records: arrays as fields, and validation errors fit for users."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, ValidationError

from .errors import InputError
from .schema import Floats


def _to_array(value: Any) -> Floats:
    try:
        array = np.asarray(value, dtype=float)
    except TypeError:
        raise ValueError("must hold numbers") from None
    if not np.isfinite(array).all():
        raise ValueError("must hold finite numbers")
    return array


Array = Annotated[Floats, PlainValidator(_to_array), PlainSerializer(np.ndarray.tolist)]


@contextmanager
def validating(subject: str) -> Iterator[None]:
    """Turn pydantic's report into one line about the first fault."""
    try:
        yield
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(str(key) for key in fault["loc"] if "[" not in str(key) and "-" not in str(key))
        reason = fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            reason = "there is no such setting; check its spelling"
        raise InputError(": ".join(filter(None, [subject, place, reason])) + ".") from None
