"""Self-contained HTML pages from the templates. All text is escaped unless it is Markup."""

import glob
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from rsdcm_bids.derivatives._formats import MISSING, SOFTWARE
from rsdcm_bids.derivatives._writing import write_text

PAGE_BYTES = 9_000_000
"""Sections beyond this go on further pages, so that each can be opened quickly and mailed."""


@dataclass(frozen=True)
class Section:
    anchor: str
    title: str
    html: Markup


def _number(value: float | None, form: str = ".2f") -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    return format(value, f"z{form}").replace("-", "−")


def _probability(value: float) -> str:
    """No estimate is certain, so none is rounded to 0 or 1."""
    return "<0.01" if value < 0.01 else ">0.99" if value > 0.99 else _number(value)


_TEMPLATES = Environment(
    loader=PackageLoader("rsdcm_bids.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {"number": _number, "probability": _probability}


def render(template: str, **context: Any) -> Markup:
    return Markup(_TEMPLATES.get_template(template).render(context))


def write_page(path: Path, title: str, opening: Markup, sections: Sequence[Section]) -> Path:
    """Write `opening`, a list of contents and the sections, over as many pages as they need."""
    pages: list[list[Section]] = [[]]
    size = len(opening.encode(errors="replace"))
    for section in sections:
        length = len(section.html.encode(errors="replace"))
        if pages[-1] and size + length > PAGE_BYTES:
            pages.append([])
            size = 0
        pages[-1].append(section)
        size += length
    paths = [path, *(path.with_stem(f"{path.stem}_page-{k + 1}") for k in range(1, len(pages)))]

    for page, target in reversed(list(zip(pages, paths, strict=True))):
        contents = [
            (f"{'' if other == target else quote(other.name)}#{section.anchor}", section.title)
            for members, other in zip(pages, paths, strict=True)
            for section in members
        ]
        html = render(
            "page.html",
            title=title,
            opening=opening if target == path else None,
            first_page=quote(path.name),
            contents=contents,
            sections=page,
            software=SOFTWARE,
        )
        write_text(target, html)
    for old in set(path.parent.glob(f"{glob.escape(path.stem)}_page-*.html")) - set(paths):
        old.unlink(missing_ok=True)
    return path
