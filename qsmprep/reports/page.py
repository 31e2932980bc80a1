"""Rendering a template into one self-contained file."""

import base64
import math
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from qsmprep import __version__
from qsmprep.dataset.atomic import write_text


def _number(value: Any, digits: int = 3) -> str:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "n/a"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 10**digits else f"{value:.{digits}g}"
    return ", ".join(_number(item, digits) for item in value) if isinstance(value, list | tuple) else str(value)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("qsmprep.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    environment.filters["embedded"] = lambda picture: f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    return environment


def write_page(path: Path, template: str, **content: Any) -> None:
    write_text(path, _environment().get_template(template).render(version=__version__, **content))
