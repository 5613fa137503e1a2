"""Writing a result into a folder: tables, figures, JSON and one self-contained page."""

import base64
import json
import re
from collections.abc import Mapping
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from jaxdemog.report.saving import PAGE
from jaxdemog.report.style import png
from jaxdemog.report.tables import format_table, write_csv

_LONGEST_FILE_NAME = 60


def write(
    folder: Path,
    heading: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    saved: Mapping[str, pd.DataFrame],
    figures: Mapping[str, Figure],
    document: Mapping[str, Any],
) -> None:
    """The `saved` tables are written as files only, and are not on the page."""
    images = {name: png(figure) for name, figure in figures.items()}
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        **heading,
        warnings=document["warnings"],
        version=metadata.version("jaxdemog"),
        tables={name: Markup(format_table(table, as_html=True)) for name, table in tables.items()},
        figures={name: base64.b64encode(image).decode() for name, image in images.items()},
    )

    for caption, table in {**tables, **saved}.items():
        write_csv(table, _unused(folder, caption, ".csv"))
    for name, image in images.items():
        _unused(folder, name, ".png").write_bytes(image)
    (folder / "result.json").write_text(json.dumps(document, indent=1), encoding="utf-8")
    # A file name that is not in the system's encoding holds characters that UTF-8 cannot take.
    (folder / PAGE).write_text(page, encoding="utf-8", errors="backslashreplace")


def _unused(folder: Path, caption: str, suffix: str) -> Path:
    """A file name made from a caption, leaving out any part in brackets."""
    words = re.findall(r"[a-z0-9]+", re.sub(r"\(.*\)", "", caption).lower())
    stem = "_".join(words)[:_LONGEST_FILE_NAME] or "table"
    path, copy = folder / f"{stem}{suffix}", 1
    while path.exists():
        copy += 1
        path = folder / f"{stem}_{copy}{suffix}"
    return path
