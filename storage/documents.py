"""Reading the small versioned files that users keep: studies, cards, settings and models."""

import json
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter

from ..core.cells.harmonising import Own
from ..core.errors import InputError
from ..core.methods.model import Model
from ..core.records import validating
from ..core.schema import Record

R = TypeVar("R", bound=Record)

_PATHS = {"table", "out", "exchange", "database"}
# Comments and other kinds of string are matched only to step over them.
_STRINGS = re.compile(
    r"""\#[^\n]*|"{3}.*?"{3}|'{3}.*?'{3}|'[^'\n]*'"""
    r"""|(?:(?P<key>\b\w+)[ \t]*=[ \t]*)?"(?!"")(?P<value>(?:\\[^\n]|[^"\\\n])*)(?P<closed>")?""",
    re.DOTALL,
)


def read_toml(path: Path, newest: int = 1) -> dict[str, Any]:
    text = read_text(path)
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        _check_backslashes(path, text, _unreadable)
        raise InputError(f"{path} is not valid TOML: {error}. Correct it there.") from None
    _check_backslashes(path, text, _misread)
    return _known_format(path, content, newest)


def _check_backslashes(path: Path, text: str, is_wrong: Callable[[str, str], bool]) -> None:
    """In double quotes, TOML takes the backslashes of a Windows path for escapes."""
    for found in _STRINGS.finditer(text) if "\\" in text else ():
        value = found["value"] or ""
        if "\\" in value and (not found["closed"] or is_wrong(found["key"] or "", value)):
            line = text.count("\n", 0, found.start("value")) + 1
            raise InputError(
                f"{path}, line {line}: in double quotes, a backslash starts an escape such as \\n. "
                "Put a Windows path in single quotes, as in 'C:\\data\\new.csv'."
            )


def _unreadable(key: str, value: str) -> bool:
    try:
        tomllib.loads(f'value = "{value}"')
    except tomllib.TOMLDecodeError:
        return True
    return False


def _misread(key: str, value: str) -> bool:
    """A tab or a line end belongs in a separator or a query, and never in a path."""
    is_path = key in _PATHS or (key != "query" and re.match(r"([A-Za-z]:|\.\.?|\\\\[\w.-]+)\\", value))
    return bool(is_path and re.search(r"\\[btnfr]", value.replace("\\\\", "")))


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
