"""Many matrices at once, of any sizes: one row and one status each."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.analysis.matrices import inputs
from jaxdemog.analysis.matrices.checks import MOST_SURVIVAL, warn_if_doubtful
from jaxdemog.analysis.matrices.measures import BY_STAGE, OF_LIFE_CYCLE, measure
from jaxdemog.core.errors import InputError, warn
from jaxdemog.core.precision import in_float64
from jaxdemog.io.comadre import Progress
from jaxdemog.io.matrices import Matrix
from jaxdemog.io.options import ReadOptions
from jaxdemog.matrix.status import Status
from jaxdemog.report.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNREADABLE = "not a square matrix of numbers"

_MOST_WARNED_OF = 100  # More matrices than this were not typed in by hand.
_ARRAYS = ("stable_stage", "reproductive_value", "sensitivity", "elasticity")
_NOTES_SHOWN = 3
_NUMBERS = ("growth_rate", "damping_ratio", *OF_LIFE_CYCLE, *BY_STAGE, "max_survival")
_COLUMNS = (
    *("name", "status", "stage_count", *_NUMBERS, "irreducible", "primitive", "period"),
    *("stages", *_ARRAYS, "note"),
)


@in_float64
def analyze_many(
    matrices: Any, *, read: ReadOptions | None = None, progress: Progress | None = None
) -> pd.DataFrame:
    """Analyse matrices of any sizes, and return one row for each, in order.

    `matrices` is a list, a mapping from names, an array of shape (count, n, n), or the path of a
    COMADRE file. Each member is whatever `analyze` takes, or a tuple ``(U, F)``. A member with no
    answer gets a `status` that says why, and stops nothing. Measures of a lifetime are those of a
    cohort in the first stage. A database's metadata follow as further columns.

    >>> table = analyze_many([[[0, 2], [0.5, 0]], [[0.9]], [[-1]]])
    >>> table["growth_rate"].round(6).tolist(), table["status"].tolist()
    ([1.0, 0.9, nan], ['ok', 'ok', 'negative entry'])
    """
    rows: list[dict[str, Any]] = []
    usable: dict[int, Matrix] = {}
    for index, (name, source) in enumerate(inputs.entries(matrices, read)):
        rows.append({"name": name or f"matrix {index + 1}", "status": UNREADABLE})
        try:
            usable[index] = inputs.member(name, source, index, read)
        except InputError as error:
            rows[index]["note"] = str(error)
    for matrix in usable.values():
        if matrix.U is None and not matrix.metadata and len(usable) <= _MOST_WARNED_OF:
            warn_if_doubtful(matrix)
    measured = measure(list(usable.values()), progress)
    for (index, matrix), values in zip(usable.items(), measured, strict=True):
        rows[index] = values | {name: values[name][0] for name in BY_STAGE if name in values}
        rows[index].update(
            name=matrix.name,
            stage_count=len(matrix.A),
            stages=matrix.stages,
            max_survival=math.nan if matrix.U is None else matrix.U.sum(axis=0).max(),
            note=" ".join(x for x in matrix.notes if not x.endswith(inputs.CENTRAL_VALUES)),
        )
    types = dict.fromkeys(_NUMBERS, "float64") | dict.fromkeys(("stage_count", "period"), "Int64")
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(
        types | {"irreducible": "boolean", "primitive": "boolean"}
    )
    if doubtful := int((table["max_survival"] > MOST_SURVIVAL).sum()):
        warn(
            f"survival is above 1 in {doubtful:,} of {len(table):,} matrices. "
            "The column max_survival shows which."
        )
    metadata = pd.DataFrame([matrix.metadata for matrix in usable.values()], index=list(usable))
    return table.join(metadata, rsuffix="_metadata") if metadata.size else table


@dataclasses.dataclass(frozen=True, repr=False)
class Survey(Result):
    """The table of `analyze_many`, as the command line presents it."""

    table: pd.DataFrame

    def _title(self) -> str:
        return f"Analysis of {len(self.table):,} matrices"

    def _notes(self) -> Sequence[str]:
        rates = self.table["growth_rate"].dropna()
        notes = ["With --out, matrices.csv has every measure of every matrix."]
        if len(rates):
            notes.insert(
                0,
                f"Of the {len(rates):,} with a growth rate, {(rates < 1).sum():,} decline. "
                f"The median is {rates.median():.5g}.",
            )
        said = list(dict.fromkeys(filter(None, self.table["note"])))
        if len(said) > _NOTES_SHOWN:
            said[_NOTES_SHOWN:] = ["The column note has more such remarks."]
        return [*notes, *said]

    def _tables(self) -> dict[str, pd.DataFrame]:
        counts = self.table["status"].value_counts().rename("matrices").to_frame()
        shown = ["name", "stage_count", "growth_rate", "damping_ratio", "net_reproductive_rate"]
        return {"Status": counts, "Growth rates": self.table[[*shown, "status"]]}

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        # A spreadsheet cannot hold a large matrix in one cell, so those go in a long table.
        table = self.table.drop(columns=["stages", *_ARRAYS])
        table.insert(0, "matrix", np.arange(len(table)) + 1)
        stages, transitions = [], []
        for number, row in enumerate(self.table[["stages", *_ARRAYS]].itertuples(index=False), 1):
            names, w, v, sensitivity, elasticity = row
            if isinstance(names, tuple):
                stages += [(number, *cells) for cells in zip(names, w, v, strict=True)]
                transitions += [
                    (number, names[j], names[i], sensitivity[i, j], elasticity[i, j])
                    for j, i in np.argwhere(elasticity.T > 0)
                ]
        return {
            "matrices": table,
            "stages": pd.DataFrame(stages, columns=["matrix", "stage", *_ARRAYS[:2]]),
            "transitions": pd.DataFrame(
                transitions, columns=["matrix", "from", "to", *_ARRAYS[2:]]
            ),
        }

    def _json(self) -> Mapping[str, Any]:
        cells = self.table.astype(object).where(self.table.notna(), None)
        return {
            "rows": len(self.table),
            "failed": int((self.table["status"] != Status.OK.text).sum()),
            "matrices": cells.to_dict("records"),
        }

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.analysis.matrices import figures as matrices

        return {"growth_rates": lambda: matrices.growth_rates(self.table["growth_rate"].to_numpy())}
