"""The templates of pages and figures. They escape whatever they are given."""

from importlib.resources import files

from jinja2 import Environment, FunctionLoader, StrictUndefined

from . import formats


def read(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


TEMPLATES = Environment(
    loader=FunctionLoader(read),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters.update(formats.FILTERS)
