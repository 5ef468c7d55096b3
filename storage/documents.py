"""Reading the small versioned files that users keep: studies, cards, settings and models."""

import json
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter

from ..core.cells.harmonising import Own
from ..core.errors import InputError
from ..core.methods.model import Model
from ..core.records import validating
from ..core.schema import Record

R = TypeVar("R", bound=Record)


def read_toml(path: Path, newest: int = 1) -> dict[str, Any]:
    try:
        return _known_format(path, tomllib.loads(read_text(path)), newest)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct it there.") from None


def validate(shape: type[R], content: dict[str, Any], path: Path) -> R:
    with validating(str(path)):
        return shape.model_validate(content)


def read_harmonising(path: Path) -> dict[str, dict[str, Own]]:
    """By site: what each would have under `columns` in its site.toml."""
    with validating(str(path)):
        sites = {name: each for name, each in read_toml(path).items() if name != "format"}
        return TypeAdapter(dict[str, dict[str, Own]]).validate_python(sites)


def read_model(path: Path) -> Model:
    text = read_text(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not a model. Give a run's sites/SITE/model.json.") from None
    return validate(Model, _known_format(path, content, newest=2), path)


def read_text(path: Path) -> str:
    try:
        content = path.read_bytes()
        return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None


def _known_format(path: Path, content: Any, newest: int) -> dict[str, Any]:
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(
            f"{path} has no format number. Check that it is the right file, with format = {newest}."
        )
    if not 1 <= version <= newest:
        raise InputError(
            f"{path} has format {version!r}, which this release does not know. Upgrade cipherfill."
        )
    return dict(content)
