"""From the input files of a run on one machine to its sites, and back."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..core.cells.parsing import labels_of
from ..core.errors import InputError, each_of
from ..core.schema import Cells, Floats, Indices
from ..core.study import Plan, check_sites, site_names
from ..storage.tables import Table
from .delivery import Destination


@dataclass(frozen=True)
class Source:
    destination: Destination
    sites: dict[str, Cells]
    order: Indices | None = None
    """For a table of several sites: where each row stands once the sites are stacked."""
    origins: dict[str, tuple[str, str]] = field(default_factory=dict)
    """For such a table: the column and the label that mark each site."""

    def join(self, by_site: Iterable[list[Floats]]) -> list[Floats]:
        if self.order is None:
            return next(iter(by_site))
        return [np.concatenate(pieces)[self.order] for pieces in zip(*by_site, strict=True)]


def check_paths(paths: Sequence[Path], site_column: str | None) -> None:
    check_sites(len(paths))
    if site_column and len(paths) > 1:
        raise InputError("--site-column splits one file. Give a single file, or drop the option.")
    for path, count in Counter(path.resolve() for path in paths).items():
        if count > 1:
            raise InputError(f"{path} is given twice. Give each site's file once.")


def name_sites(paths: Sequence[Path]) -> list[str]:
    """After their files, or after their folders where files share a name."""
    names = Counter(path.name.casefold() for path in paths)
    return site_names(
        [path.absolute().parent.name if names[path.name.casefold()] > 1 else path.stem for path in paths]
    )


def one_site_each(paths: Sequence[Path], tables: Sequence[Table], plan: Plan) -> list[Source]:
    outputs = Counter(table.output_name.casefold() for table in tables)
    sources, parsed = [], each_of(lambda table: _read(table, plan), tables)
    for site, (table, cells) in zip(name_sites(paths), parsed, strict=True):
        name = (
            f"{site}-{table.output_name}" if outputs[table.output_name.casefold()] > 1 else table.output_name
        )
        sources.append(Source(Destination(table, name, site), {site: cells}))
    if len({source.destination.name.casefold() for source in sources}) < len(sources):
        raise InputError("Two outputs would have the same name. Rename the inputs so that they differ.")
    return sources


def _read(table: Table, plan: Plan) -> tuple[Table, Cells]:
    table = table.under(plan.table)
    return table, table.cells(plan)


def split_by(column: str, table: Table, plan: Plan) -> Source:
    codes, labels = labels_of(table.frame, column, table.locate)
    if "" in labels:
        row = int(np.argmax(codes == labels.index("")))
        raise InputError(f"{table.locate(row)}: column {column!r} is empty. Give every row its site.")
    check_sites(len(labels))
    table, cells = _read(table, plan)
    sites = {
        name: cells.subset(np.flatnonzero(codes == k)) for k, name in enumerate(site_names(list(labels)))
    }
    destination = Destination(table, table.output_name, Path(table.output_name).stem)
    origins = {name: (column, label) for name, label in zip(sites, labels, strict=True)}
    return Source(destination, sites, np.argsort(np.argsort(codes, kind="stable")), origins)
