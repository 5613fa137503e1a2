"""What every analysis returns: an object that prints, plots, saves and converts to JSON."""

from __future__ import annotations

import dataclasses
import html
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from jaxdemog.core.errors import InputError, one_of
from jaxdemog.core.folders import Draft, reserved
from jaxdemog.report import saving
from jaxdemog.report.assumed import Assumed
from jaxdemog.report.tables import format_cell, format_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A `value` with its standard error `se`, and its 95 % interval from `lower` to `upper`.

    What is undefined is NaN.
    """

    value: float
    se: float = math.nan
    lower: float = math.nan
    upper: float = math.nan

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        value, se, lower, upper = map(format_cell, dataclasses.astuple(self))
        return f"{value} (SE {se}, 95 % interval {lower} to {upper})"


def with_interval(estimate: Estimate) -> str:
    """An estimate for a sentence, to the digits that its error supports.

    >>> with_interval(Estimate(0.81234, 0.031, 0.7516, 0.8731))
    '0.812 (95 % interval 0.752 to 0.873)'
    """
    value, se, *ends = dataclasses.astuple(estimate)
    middle, lower, upper = (format_cell(x, se) for x in (value, *ends))
    return f"{middle} (95 % interval {lower} to {upper})" if ends[0] < ends[1] else middle


class Result(ABC):
    """Base of all results. A subclass supplies the content; the presentation is shared."""

    _describe_model: Callable[[], Assumed] | None = None

    def _assuming(self, describe: Callable[[], Assumed]) -> Self:
        """Itself, with what its report will say was assumed."""
        vars(self)["_describe_model"] = describe
        return self

    @cached_property
    def _assumed(self) -> Assumed | None:
        return self._describe_model() if self._describe_model else None

    def __getstate__(self) -> dict[str, Any]:
        """A model may hold functions that cannot be pickled, and its description holds none."""
        return {**vars(self), "_assumed": self._assumed, "_describe_model": None}

    @abstractmethod
    def _title(self) -> str:
        """One line that says what was analysed."""

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]:
        """Tables to print and save, by caption. An unnamed RangeIndex is not shown."""

    @abstractmethod
    def _json(self) -> Mapping[str, Any]:
        """The JSON document, which may still hold arrays, dataclasses and NaN."""

    def _finding(self) -> str:
        """The answer in a sentence, unless that is the first of the notes."""
        return ""

    def _notes(self) -> Sequence[str]:
        """Sentences printed under the title: what was found, assumed or dropped."""
        return ()

    def _said(self) -> list[str]:
        return [*filter(None, [self._finding(), *self._notes()])]

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        """Tables that are saved but too long to print, such as joint draws."""
        return {}

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        """Functions that draw each figure, by name, the main one first."""
        return {}

    def _leading_figure(self) -> str | None:
        """The figure that opens the report, if that is not the one that `plot` draws."""
        return None

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` prints: undefined is None, infinite is "Infinity"."""
        document: dict[str, Any] = jsonable(self._json())
        return document

    def plot(self, name: str | None = None) -> Figure:
        """Draw the main figure, or the one named. Keep it with ``.savefig("figure.png")``."""
        figures = self._figures()
        if not figures:
            raise InputError("this result has nothing to draw.")
        return figures[next(iter(figures)) if name is None else one_of("figure", name, figures)]()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, figures, result.json and report.html into a new or empty folder.

        If they cannot all be written, none is.
        """
        with reserved(folder) as draft:
            write_report(self, draft)

    def __repr__(self) -> str:
        blocks = ["\n".join([self._title(), *self._said()])]
        for caption, table in self._tables().items():
            blocks.append(f"{caption}\n{format_table(table)}")
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{html.escape(self._title())}</strong></p>"]
        parts += [f"<p>{html.escape(note)}</p>" for note in self._said()]
        for caption, table in self._tables().items():
            parts += [f"<p><em>{html.escape(caption)}</em></p>", format_table(table, as_html=True)]
        return "\n".join(parts)


def jsonable(value: Any) -> Any:
    """`value` in types that strict JSON can hold."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def write_report(
    result: Result,
    draft: Draft,
    *,
    command: str = "",
    warnings: Sequence[str] = (),
    resuming: bool = False,
) -> None:
    """Write everything that `result` shows into the draft's folder, replacing no whole file."""
    from jaxdemog.report import page

    # All of it now, so that what it warns of is on the page.
    tables, saved = result._tables(), result._saved_tables()
    assumed, drawn, first = result._assumed, result._figures(), result._leading_figure()
    if assumed and assumed.graph:
        drawn.setdefault(page.GRAPH, assumed.graph)
    figures = {name: drawn[name]() for name in sorted(drawn, key=lambda name: name != first)}
    heading = {"title": result._title(), "notes": result._said(), "command": command}
    document = {**result.to_dict(), "warnings": list(warnings)}
    saving.save(
        lambda folder: page.write(folder, heading, tables, saved, figures, document, assumed),
        draft,
        resuming=resuming,
    )
