"""What differs between two versions of a study, for whoever is asked to approve the new one."""

import json
from collections.abc import Iterator

from .plan import Study


def changes(old: Study, new: Study) -> Iterator[str]:
    """Other than to the parties."""
    ignored = {"coordinator", "sites", "earlier"}
    return differences("", *(each.model_dump(mode="json", exclude=ignored) for each in (old, new)))


def differences(path: str, old: object, new: object) -> Iterator[str]:
    before, after = _by_name(old), _by_name(new)
    if before is not None and after is not None:
        for key in before | after:
            yield from differences(f"{path}.{key}".lstrip("."), before.get(key), after.get(key))
    elif old != new:
        yield f"{path}: {_shown(old)} → {_shown(new)}"


def _by_name(value: object) -> dict[str, object] | None:
    if isinstance(value, list) and all(isinstance(each, dict) for each in value):
        return {each["name"]: each for each in value}
    return value if isinstance(value, dict) else None


def _shown(value: object) -> str:
    if isinstance(value, dict):  # A whole analysis or column: its keys that say something.
        value = {key: each for key, each in value.items() if each not in (None, []) and each is not False}
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)
