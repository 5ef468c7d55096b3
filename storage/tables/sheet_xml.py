"""Change single cells of a saved workbook.

Saving through openpyxl would drop charts and the results of formulas, and round numbers to 16 digits.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from html import escape, unescape

from openpyxl.formula.translate import Translator
from openpyxl.utils.cell import column_index_from_string, get_column_letter, range_boundaries

from ...core.spelling import spell

Value = str | float | bool
Edits = dict[int, dict[int, Value]]
"""By row, then by column. Both count from 1, as in the file."""


def _element(tag: str) -> re.Pattern[str]:
    return re.compile(
        rf"<(?P<prefix>(?:\w+:)?){tag}\b(?P<attributes>[^>]*?)(?:/>|>(?P<body>.*?)</(?P=prefix){tag}>)",
        re.DOTALL,
    )


_ROW, _CELL, _FORMULA, _VALUE, _MERGE = map(_element, ["row", "c", "f", "v", "mergeCell"])
_CHAIN = re.compile(rb"<[^<>]*calcChain[^<>]*>")


def read_part(content: bytes, part: str) -> str:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return archive.read(part).decode()


def uncomputed(xml: str) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each formula that was saved without its result."""
    if not re.search(r"[<:]f[ >]", xml):
        return
    for row, line in _numbered(_ROW, xml):
        for column, cell in _numbered(_CELL, line["body"] or ""):
            formula, value = _FORMULA.search(cell[0]), _VALUE.search(cell[0])
            if formula and not (value and (value["body"] or _attribute(cell, "t") == "str")):
                yield row, column, f"={unescape(formula['body'] or '')}"


def merged(xml: str) -> Iterator[tuple[int, int, int]]:
    """The column, first row and last row of each merged range."""
    for merge in _MERGE.finditer(xml, max(xml.rfind("sheetData>"), 0)):
        column, first, _, last = range_boundaries(_attribute(merge, "ref"))
        yield column, first, last


def edited(content: bytes, part: str, edits: Edits) -> bytes:
    xml, replaced = read_part(content, part), []
    pieces, end, pending = [], 0, sorted(edits, reverse=True)
    for number, row in _numbered(_ROW, xml):
        pieces.append(xml[end : row.start()])
        end = row.start()
        while pending and pending[-1] <= number:
            at, prefix = pending.pop(), row["prefix"]
            # A row without any cell may be absent from the file.
            attributes, body, end = f' r="{at}"', "", row.start()
            if at == number:
                attributes, body, end = (
                    re.sub(r' spans="[^"]*"', "", row["attributes"]),
                    row["body"],
                    row.end(),
                )
            cells = {column: cell for column, cell in _numbered(_CELL, body or "")}  # noqa: C416
            replaced += [
                cells[column] for column in edits[at] if column in cells and _FORMULA.search(cells[column][0])
            ]
            texts = {column: cell[0] for column, cell in cells.items()} | {
                column: _cell(prefix, f"{get_column_letter(column)}{at}", cells.get(column), value)
                for column, value in edits[at].items()
            }
            pieces += [
                f"<{prefix}row{attributes}>",
                *(texts[key] for key in sorted(texts)),
                f"</{prefix}row>",
            ]
    xml = "".join([*pieces, xml[end:]])
    for cell in replaced:
        xml = _unshared(xml, cell)
    return _repacked(content, part, xml, drop_chain=bool(replaced))


def _attribute(element: re.Match[str], name: str) -> str:
    found = re.search(rf"""\s{name}=["']([^"']*)""", element["attributes"])
    return found[1] if found else ""


def _numbered(pattern: re.Pattern[str], xml: str) -> Iterator[tuple[int, re.Match[str]]]:
    """Rows or cells with their numbers. One that states none follows the one before."""
    number = 0
    for element in pattern.finditer(xml):
        place = _attribute(element, "r")
        letters = place.rstrip("0123456789")
        number = column_index_from_string(letters) if letters else int(place or number + 1)
        yield number, element


def _cell(prefix: str, place: str, old: re.Match[str] | None, value: Value) -> str:
    style = f' s="{_attribute(old, "s")}"' if old and _attribute(old, "s") else ""
    if isinstance(value, str):
        # Inline text is never run, whatever it starts with.
        text = escape(re.sub(r"[\x00-\x08\x0b-\x1f]", "", value), quote=False)
        kind, body = (
            "inlineStr",
            f'<{prefix}is><{prefix}t xml:space="preserve">{text}</{prefix}t></{prefix}is>',
        )
    else:
        kind, body = "b" if isinstance(value, bool) else "n", f"<{prefix}v>{spell(float(value))}</{prefix}v>"
    return f'<{prefix}c r="{place}"{style} t="{kind}">{body}</{prefix}c>'


def _unshared(xml: str, replaced: re.Match[str]) -> str:
    """Cells that borrowed the formula of a replaced cell get one of their own."""
    master = _FORMULA.search(replaced[0])
    if not master or not master["body"] or _attribute(master, "t") != "shared":
        return xml
    translator = Translator(f"={unescape(master['body'])}", _attribute(replaced, "r"))

    def own(cell: re.Match[str]) -> str:
        formula = _FORMULA.search(cell[0])
        if not formula or _attribute(formula, "si") != _attribute(master, "si"):
            return cell[0]
        text = escape(translator.translate_formula(_attribute(cell, "r"))[1:], quote=False)
        return cell[0].replace(formula[0], f"<{cell['prefix']}f>{text}</{cell['prefix']}f>")

    return _CELL.sub(own, xml)


def _repacked(content: bytes, part: str, xml: str, *, drop_chain: bool) -> bytes:
    """Excel rebuilds a missing list of formulas, but calls a stale one damage."""
    output = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(output, "w") as target:
        for entry in source.infolist():
            data = xml.encode() if entry.filename == part else source.read(entry)
            if drop_chain and entry.filename.endswith((".rels", "[Content_Types].xml")):
                data = _CHAIN.sub(b"", data)
            if not (drop_chain and entry.filename.endswith("calcChain.xml")):
                target.writestr(entry, data)
    return output.getvalue()
