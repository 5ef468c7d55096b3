"""Putting measured tables into the docs."""

import argparse
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(rows: Sequence[Mapping[str, object]]) -> str:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([str(row.get(each, "")) for each in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(page: Path, name: str, markdown: str, options: argparse.Namespace) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- /name -->`. A quick run only prints."""
    print(f"\n{name}\n{markdown}", flush=True)
    if options.quick:
        return
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    pattern = f"{re.escape(start)}.*?{re.escape(end)}"
    text, found = re.subn(pattern, lambda _: f"{start}\n{markdown}\n{end}", page.read_text(), flags=re.S)
    if not found:
        raise LookupError(f"{page} has no {start} section.")
    page.write_text(text)
