"""Helpers for pydantic records: arrays as fields, and validation errors fit for users."""

from base64 import b64decode, b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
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


def _packed(dtype: str) -> tuple[PlainValidator, PlainSerializer]:
    """For long arrays: their bytes, in base 64."""

    def read(value: Any) -> Any:
        array = np.frombuffer(b64decode(value), dtype) if isinstance(value, str) else value
        if not isinstance(array, np.ndarray) or not np.isfinite(array).all():
            raise ValueError("must hold finite numbers, in base 64")
        return array.astype(dtype, copy=False).ravel()

    return PlainValidator(read), PlainSerializer(lambda array: b64encode(array.tobytes()).decode())


PackedFloats = Annotated[NDArray[np.float32], *_packed("<f4")]
PackedIndices = Annotated[NDArray[np.int32], *_packed("<i4")]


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
