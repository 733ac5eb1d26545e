"""What the pages have in common: their style sheet, and the filters of their templates."""

from collections.abc import Callable, Mapping
from importlib.resources import files
from typing import Any

import jinja2

from nbdask.report import summary

_FILTERS: dict[str, Callable[..., Any]] = {
    "typeset": summary.typeset,
    "percent": summary.percent,
    "duration": summary.duration,
    "p": lambda value: summary.typeset(summary.probability(value).removeprefix("= ")),
    "n": lambda value, form=".3g": "–" if value is None else summary.typeset(format(value, form)),
    "with_error": lambda limit, key: summary.typeset(summary.with_error(limit, key)),
}


def style_sheet() -> str:
    return files(__package__).joinpath("style.css").read_text("utf-8")


def render_page(
    source: str, filters: Mapping[str, Callable[..., Any]] | None = None, /, **values: Any
) -> bytes:
    """Fill in a template, which may include the others in this folder. Values are escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {**_FILTERS, **(filters or {})}
    return environment.from_string(source).render(style=style_sheet(), **values).encode(errors="replace")
