"""Writing a result into a folder: tables, figures, JSON and one self-contained page."""

from __future__ import annotations

import base64
import json
import re
import uuid
from collections.abc import Mapping, Sequence
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from jaxdemog.report.assumed import Assumed
from jaxdemog.report.saving import PAGE
from jaxdemog.report.style import png
from jaxdemog.report.tables import format_table, write_csv

GRAPH = "life_cycle"  # the figure that stands among the assumptions

_LONGEST_FILE_NAME = 60
_MOST_ROWS_OPEN = 12  # a longer table is folded away
_MOST_ROWS_ASSUMED = 2000


def write(
    folder: Path,
    heading: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    saved: Mapping[str, pd.DataFrame],
    figures: Mapping[str, Figure],
    document: Mapping[str, Any],
    assumed: Assumed | None,
) -> None:
    """The `saved` tables are written as files only, and are not on the page."""
    images = {name: png(figure) for name, figure in figures.items()}
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True)
    environment.filters["caption"] = lambda name: name[:1].upper() + name[1:].replace("_", " ")
    given, shapes = (assumed.tables, assumed.shapes) if assumed else ({}, {})
    page = environment.from_string(template).render(
        **heading,
        warnings=document["warnings"],
        version=metadata.version("jaxdemog"),
        tables=[
            (name, len(x), Markup(format_table(x, as_html=True))) for name, x in tables.items()
        ],
        most_rows_open=_MOST_ROWS_OPEN,
        figures={
            name: (base64.b64encode(image).decode(), figures[name].get_figwidth())
            for name, image in images.items()
        },
        shown=[name for name in figures if not (assumed and name == GRAPH)],
        graph=GRAPH,
        assumed=assumed,
        assumed_tables=[(name, len(x), _with_shapes(x, shapes)) for name, x in given.items()],
    )

    for caption, table in {**tables, **saved, **given}.items():
        write_csv(table, _unused(folder, caption, ".csv"))
    for name, image in images.items():
        _unused(folder, name, ".png").write_bytes(image)
    (folder / "result.json").write_text(json.dumps(document, indent=1), encoding="utf-8")
    # A file name that is not in the system's encoding holds characters that UTF-8 cannot take.
    (folder / PAGE).write_text(page, encoding="utf-8", errors="backslashreplace")


def _with_shapes(table: pd.DataFrame, shapes: Mapping[str, Sequence[float]]) -> Markup:
    """A whole table, with a small histogram in each row that has one."""
    if not shapes.keys() & {*table.index}:
        return Markup(format_table(table, as_html=True, most_rows=_MOST_ROWS_ASSUMED))
    # The table escapes its cells, so each drawing goes in afterwards, for a mark that no name has.
    mark, table = uuid.uuid4().hex, table.copy()
    table.insert(0, "shape", [mark if name in shapes else "" for name in table.index])
    drawings = (_bars(shapes[name]) for name in table.index if name in shapes)
    html = format_table(table, as_html=True, most_rows=_MOST_ROWS_ASSUMED)
    return Markup(re.sub(mark, lambda _: next(drawings), html))


def _bars(heights: Sequence[float]) -> str:
    outline = "".join(f"V{1 - height:.2f}h1" for height in heights)
    return (
        f'<svg viewBox="0 0 {len(heights)} 1" preserveAspectRatio="none" aria-hidden="true">'
        f'<path d="M0 1{outline}V1z"/></svg>'
    )


def _unused(folder: Path, caption: str, suffix: str) -> Path:
    """A file name made from a caption, leaving out any part in brackets."""
    words = re.findall(r"[a-z0-9]+", re.sub(r"\(.*\)", "", caption).lower())
    stem = "_".join(words)[:_LONGEST_FILE_NAME] or "table"
    path, copy = folder / f"{stem}{suffix}", 1
    while path.exists():
        copy += 1
        path = folder / f"{stem}_{copy}{suffix}"
    return path
