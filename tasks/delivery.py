"""The files that a run leaves for its users. docs/commands.md lists them."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ..core.cells.frames import absent_values, fills
from ..core.cells.harmonising import Harmonising
from ..core.errors import InputError
from ..core.schema import Floats, Schema
from ..core.study import Study
from ..storage.files import PRIVATE_FOLDER
from ..storage.outputs import LAST, Stage
from ..storage.tables import Table, csv_bytes
from .answers import account_of, tables_of
from .results import SiteResult, by_analysis, describe

EXCHANGE, SITES, MARKS, DRAWS, ABSENT = "exchange", "sites", "imputed-cells", "draws", "absent-columns"
ANALYSIS, EARLIER = "analysis", "earlier-answers"
METHODS = "methods.draft.txt"
"""No analysis can have this name, which has a dot."""


@dataclass(frozen=True)
class Delivered:
    """What became of one input table."""

    name: str
    filled: int
    notices: list[str]


@dataclass(frozen=True)
class Destination:
    table: Table
    name: str
    """Of the completed table."""
    label: str
    """Of the files that go with it."""

    def claim(self, stage: Stage) -> None:
        if self.name.lower() in (
            EXCHANGE,
            SITES,
            MARKS,
            DRAWS,
            ABSENT,
            ANALYSIS,
            EARLIER,
            LAST,
            "report.html",
        ):
            raise InputError(
                f"{self.name} is a name that the output folder needs for itself. Rename the input."
            )
        stage.claim(self.name)

    def write(
        self, stage: Stage, schema: Schema, values: list[Floats], draws: list[list[Floats]]
    ) -> Delivered:
        table, notices = self.table, []
        absent = absent_values(table.frame, schema, values)
        stage.write(self.name, table.completed(schema, values))
        companions = {
            MARKS: table.marks(schema, values),
            DRAWS: table.draws(schema, draws) if draws else None,
            ABSENT: csv_bytes(absent) if absent.shape[1] else None,
        }
        for folder, content in companions.items():
            if content is None:
                stage.supersede(f"{folder}/{self.label}.csv")
            else:
                stage.write(f"{folder}/{self.label}.csv", content)
        if absent.shape[1]:
            names = ", ".join(map(repr, absent.columns))
            notices.append(
                f"{table.name} has no column {names}. See {ABSENT}/{self.label}.csv for imputed values."
            )
        notices += gaps_left(table.name, schema, values, table.marked)
        return Delivered(
            self.name, sum(len(fill.rows) for fill in fills(table.frame, schema, values)), notices
        )


def gaps_left(name: str, schema: Schema, values: list[Floats], marked: Iterable[str] = ()) -> list[str]:
    """Other than by a rule."""
    ruled = {schema.position(name) for name in marked}
    empty = [
        repr(column.name)
        for at, column in enumerate(schema.columns)
        if not (column.only_if or column.no_fill or at in ruled) and np.isnan(values[at]).any()
    ]
    return [f"{name} keeps its gaps in {', '.join(empty)}: there is nothing to go by."] if empty else []


def write_run(
    stage: Stage,
    results: Sequence[SiteResult],
    pages: Mapping[str, bytes],
    own_columns: Mapping[str, Harmonising],
    origins: Mapping[str, tuple[str, str]] | None = None,
) -> None:
    for result in results:
        (stage.folder / SITES / result.name).mkdir(mode=PRIVATE_FOLDER, parents=True, exist_ok=True)
        model = result.imputation.learned.model.model_copy(
            update={"site": (origins or {}).get(result.name), "own_columns": dict(own_columns[result.name])}
        )
        stage.write(f"{SITES}/{result.name}/model.json", model.model_dump_json().encode())
    _write_answers(stage, results)
    for name, page in pages.items():
        stage.write(name, page)
    stage.write(LAST, json.dumps(describe(results), indent=2).encode() + b"\n")


def _write_answers(stage: Stage, results: Sequence[SiteResult]) -> None:
    stage.supersede(f"{ANALYSIS}/{METHODS}")
    earlier = defaultdict[str, list[Path]](list)
    for path in (path for kind in ("csv", "svg", "txt") for path in (stage.out / ANALYSIS).glob(f"*.{kind}")):
        if path.is_file() and path.name != METHODS:
            earlier[path.name.partition(".")[0]].append(path)
    for answers in by_analysis(results):
        joint, tables = next(iter(answers.values())), tables_of(answers)
        name, account = joint.analysis.name, "\n".join([*account_of(joint), ""]).encode(errors="replace")
        _set_aside(stage, name, earlier.pop(name, []), account)
        for kind, table in tables.items():
            stage.write(f"{ANALYSIS}/{name}{f'.{kind}' * bool(kind)}.csv", csv_bytes(table))
        if tables:
            stage.write(f"{ANALYSIS}/{name}.txt", account)
    # Files under a name that a study has given up would never be marked as outdated.
    for name, paths in earlier.items() if isinstance(results[0].plan, Study) else ():
        if stage.out / ANALYSIS / f"{name}.csv" in paths:
            _set_aside(stage, name, paths, None)


def _set_aside(stage: Stage, name: str, paths: list[Path], account: bytes | None) -> None:
    """Clear a name for the answer with this `account`. Another's files may be its only copy."""
    files = {path.name: path.read_bytes() for path in paths}
    same = account and files.get(f"{name}.txt", b"").splitlines()[:2] == account.splitlines()[:2]
    written = datetime.fromtimestamp(max((path.stat().st_mtime for path in paths), default=0), UTC)
    for file, content in files.items():
        stage.supersede(f"{ANALYSIS}/{file}")
        if not same:
            stage.write(f"{EARLIER}/{written:%Y-%m-%d-%H%M%S}/{file}", content)
