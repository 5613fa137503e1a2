"""Which tables give a life cycle, and the text of the model file that each stands for."""

import os
import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path

from jaxdemog.core.errors import InputError, warn
from jaxdemog.io import fate_tables, rate_tables
from jaxdemog.io.options import ReadOptions
from jaxdemog.io.rate_tables import Written, headed, toml_of
from jaxdemog.io.tables import Table, read_table
from jaxdemog.io.unused import unused_note

Writer = Callable[[Table, str | None], Written]

_NO_TABLES = (".toml", ".py", ".r", ".m", ".rdata", ".rda", ".rds")


def _writer(table: Table) -> Writer | None:
    has = {kind for kind in rate_tables.HEADINGS if headed(table, kind)}
    if {"stage", "fate"} <= has:
        return fate_tables.fate_table
    labelled = "stage" in has or not any(table.columns[0] in headed(table, kind) for kind in has)
    if {"duration", "survival"} <= has and labelled:
        return rate_tables.stage_table
    if "age" in has and has & {"alive", "survivorship", "survival", "mortality"}:
        return rate_tables.life_table
    return fate_tables.cross_table if fate_tables.is_cross_table(table) else None


def holds_a_life_cycle(path: object, read: ReadOptions | None) -> bool:
    """Whether a file is a table whose headings are those of ages, stages' rates or fates."""
    if not isinstance(path, str | os.PathLike) or str(path).lower().endswith(_NO_TABLES):
        return False
    with warnings.catch_warnings(action="ignore"):  # Whoever reads it in earnest will warn.
        try:
            return os.path.isfile(os.path.expanduser(path)) and bool(
                _writer(read_table(path, read))
            )
        except InputError:
            return False


def model_text(
    path: str | os.PathLike[str], read: ReadOptions | None, census: str | None
) -> tuple[str, list[str]]:
    """The model file for a table, and the notes on how it was read."""
    table = read_table(path, read)
    if not (writer := _writer(table)):
        raise InputError(
            f"{table.name} is no model, and its headings are not those of a life cycle: age, lx "
            "and mx; or stage, duration, survival and fecundity; or stage, fate and offspring. "
            "`jaxdemog analyze` reads a matrix."
        )
    document, used, said = writer(table, census)
    if census and not any("census" in part for part in document.values() if isinstance(part, dict)):
        warn(f"{table.name} has the offspring alive at the next count, so the census is not used.")
    notes = [*filter(None, said), *table.notes, *unused_note(table, used)]
    printable = "".join(c if c.isprintable() else " " for c in " ".join(notes))
    lines = [f"# {line}" for line in textwrap.wrap(printable, 98)]
    for key, value in {"format": 1, "name": Path(path).name, **document}.items():
        if not isinstance(value, dict):
            lines.append(f"{key} = {toml_of(value)}")
        elif value:
            lines += ["", f"[{key}]"]
            lines += [f"{toml_of(name, key=True)} = {toml_of(x)}" for name, x in value.items()]
    return "\n".join(lines) + "\n", notes
