"""Changing who takes part, in a study file that keeps its comments and its layout."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomlkit

from ..core.errors import InputError
from ..core.study import COORDINATOR, Member, Study
from .deployments import with_site
from .documents import read_text, validate
from .files import write_atomically
from .study_file import read_study


def add_site(path: Path, card: Member) -> None:
    with _editing(path) as (study, document):
        if card.name in (COORDINATOR, *study.roster):
            raise InputError(
                f"{card.name} is in the study already. For a new key, use `cipherfill study rekey`."
            )
        document["sites"].append(card.model_dump())
    if (deployments := path.with_name("prefect.yaml")).exists():
        write_atomically(deployments, with_site(read_text(deployments), study.name, card.name).encode())


def remove_site(path: Path, name: str) -> None:
    with _editing(path) as (study, document):
        del document["sites"][_place(study, name)]


def replace_key(path: Path, card: Member) -> None:
    with _editing(path) as (study, document):
        if card.key in (study.coordinator, *study.roster.values()):
            raise InputError(
                "The study has that key already. Give the card that `cipherfill site rekey` wrote."
            )
        if card.name == COORDINATOR:
            document[COORDINATOR] = card.key
        else:
            document["sites"][_place(study, card.name)]["key"] = card.key


def _place(study: Study, name: str) -> int:
    if name not in study.roster:
        raise InputError(f"The study has no site {name!r}. Choose from {', '.join(study.roster)}.")
    return list(study.roster).index(name)


@contextmanager
def _editing(path: Path) -> Iterator[tuple[Study, Any]]:
    """The roster as it was is kept, so that its runs can still be audited."""
    study, document = read_study(path), tomlkit.parse(read_text(path).rstrip() + "\n")
    yield study, document
    document.setdefault("earlier", tomlkit.aot()).append(study.rosters[-1].model_dump())
    text = tomlkit.dumps(document)
    validate(Study, tomllib.loads(text), path)
    write_atomically(path, text.encode())
