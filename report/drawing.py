"""A figure as SVG, which is the same in a page and in a file of its own."""

import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field

from .templates import TEMPLATES

WIDTH, LINE = 760, 18
INK, SOFT, GRID, BLUE, ORANGE, GREY = "#17263a", "#55657a", "#dde3eb", "#1f66a8", "#d55e00", "#8794a6"
CAPTION_LETTERS = 115
_NOT_XML = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass
class Drawing:
    """Coordinates are in pixels from the top left. `y` is where the next row goes."""

    title: str
    y: float = LINE
    shapes: list[tuple[str, dict[str, object], str]] = field(default_factory=list)

    def add(self, tag: str, content: str = "", **attributes: object) -> None:
        named = {
            name.strip("_").replace("_", "-"): round(value, 1) if isinstance(value, float) else value
            for name, value in attributes.items()
        }
        self.shapes.append((tag, named, _NOT_XML.sub(" ", content)))

    def text(self, x: float, y: float, content: str, fill: str = INK, **attributes: object) -> None:
        """`y` is the middle of the line."""
        self.add("text", content, x=x, y=y + 4, fill=fill, **attributes)

    def path(self, points: Iterable[tuple[float, float]], stroke: str, **attributes: object) -> None:
        route = "L".join(f"{x:.1f} {y:.1f}" for x, y in points)
        self.add("path", "", **{"d": f"M{route}", "stroke": stroke, "fill": "none", **attributes})

    def caption(self, text: str, fill: str = SOFT) -> None:
        for line in textwrap.wrap(text, CAPTION_LETTERS):
            self.text(8, self.y, line, fill, font_size=12)
            self.y += LINE

    def svg(self) -> str:
        title = _NOT_XML.sub(" ", self.title)
        template = TEMPLATES.get_template("drawing.jinja")
        return template.render(title=title, width=WIDTH, height=round(self.y), shapes=self.shapes)
