"""Everything that one projection matrix has to say."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdemog.analysis.curves import curves, warn_of_limits
from jaxdemog.analysis.loading import load_model
from jaxdemog.analysis.matrices import derivatives, inputs
from jaxdemog.analysis.matrices.measures import MATURITY, OF_LIFE_CYCLE, measure
from jaxdemog.core.errors import InputError, one_of
from jaxdemog.core.names import position_of
from jaxdemog.core.precision import in_float64
from jaxdemog.io.matrices import Matrix
from jaxdemog.io.options import ReadOptions
from jaxdemog.matrix import ages
from jaxdemog.matrix.descriptors import generation_time
from jaxdemog.matrix.status import Status
from jaxdemog.models.model import ONE_MATRIX, Model
from jaxdemog.outputs.requests import OutputsLike
from jaxdemog.outputs.row_function import RowFunction
from jaxdemog.outputs.steps import describe_steps
from jaxdemog.report.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The life table ends at this age, or once this little of the cohort and of its offspring is left.
_OLDEST, _NEGLIGIBLE = 2_000, 1e-6

_EXPLANATIONS = {
    Status.ZERO_GROWTH.text: "No stage leads back to itself, so the population dies out within "
    "one lifetime and has no stable stage distribution.",
    Status.REPEATED.text: "Separate groups of stages grow at the same rate, so growth rate has no "
    "derivatives, and the long run can depend on where the population starts.",
    Status.IMMORTAL.text: "Some stage never dies, so what is summed over a lifetime is infinite.",
    Status.NO_CONVERGENCE.text: "The entries span too many orders of magnitude to be solved.",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Analysis(Result):
    """What `analyze` finds. Arrays are in the order of `stages`, and the undefined is NaN.

    Measures of a lifetime are None unless survival and reproduction were given apart.

    Attributes:
        matrix, status: what was analysed, and "ok" or the reason why some measures are undefined.
        growth_rate, stable_stage, reproductive_value: the dominant eigenvalue and its vectors.
        sensitivity, elasticity: of the growth rate to each entry.
        damping_ratio: the growth rate over the size of the next largest eigenvalue.
        irreducible, primitive, period: whether every stage leads to every other, whether numbers
            also settle without cycling, and the length of the cycle.
        net_reproductive_rate: offspring in a lifetime.
        generation_time_log_ratio, generation_time_parent_age: see `generation_time`.
        life_expectancy, lifespan_variance: of the time that is left to live, from each stage.
        generation_time_cohort, maturity_probability, age_at_maturity, life_table: of a cohort
            that is of age 1 in the stage `start`.
        parameters: a model's parameters, with their sensitivities and elasticities.
        second_derivatives, parameter_second_derivatives: of the growth rate, if asked for.
        outputs: the columns that were asked for.
        steps: the parameters that act in steps, with the stretch across which slopes are taken.
    """

    matrix: Matrix
    start: str
    status: str
    growth_rate: float
    stable_stage: np.ndarray
    reproductive_value: np.ndarray
    sensitivity: np.ndarray
    elasticity: np.ndarray
    damping_ratio: float
    irreducible: bool
    primitive: bool
    period: int
    net_reproductive_rate: float | None = None
    generation_time_log_ratio: float | None = None
    generation_time_parent_age: float | None = None
    generation_time_cohort: float | None = None
    life_expectancy: np.ndarray | None = None
    lifespan_variance: np.ndarray | None = None
    maturity_probability: float | None = None
    age_at_maturity: float | None = None
    life_table: pd.DataFrame | None = None
    parameters: pd.DataFrame | None = None
    second_derivatives: pd.DataFrame | None = None
    parameter_second_derivatives: pd.DataFrame | None = None
    outputs: dict[str, float] | None = None
    steps: dict[str, str] = dataclasses.field(default_factory=dict)
    _remarks: Sequence[str] = ()
    _sizes: np.ndarray | None = None
    _curves: dict[str, Callable[[], Figure]] = dataclasses.field(default_factory=dict)

    @property
    def stages(self) -> tuple[str, ...]:
        """The names of the stages."""
        return self.matrix.stages

    @property
    def by_stage(self) -> pd.DataFrame:
        """The measures that each stage has, indexed by its name."""
        names = ("stable_stage", "reproductive_value", "life_expectancy", "lifespan_variance")
        columns = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return pd.DataFrame(columns, index=pd.Index(self.stages, name="stage"))

    @property
    def by_transition(self) -> pd.DataFrame:
        """The transitions that occur, indexed as "juvenile -> adult", the most elastic first."""
        rows, columns, names = derivatives.transitions(self.matrix.A > 0, self.stages)
        arrays = {"rate": self.matrix.A, "sensitivity": self.sensitivity}
        table = pd.DataFrame(
            {
                key: x[rows, columns]
                for key, x in (arrays | {"elasticity": self.elasticity}).items()
            },
            index=pd.Index(names, name="transition"),
        )
        # Rounded, so that elasticities which are equal in theory stay in the life cycle's order.
        return table.iloc[np.argsort(-table["elasticity"].round(12).to_numpy(), kind="stable")]

    def _elasticity_by_process(self) -> dict[str, float]:
        parts = {"survival": self.matrix.U, "reproduction": self.matrix.F, "clonal": self.matrix.C}
        return {
            name: float(np.sum(part * self.sensitivity) / (self.growth_rate or math.nan))
            for name, part in parts.items()
            if part is not None
        }

    def _title(self) -> str:
        return f"Analysis of {self.matrix.name}"

    def _notes(self) -> Sequence[str]:
        notes = [describe_growth(self.growth_rate)] if math.isfinite(self.growth_rate) else []
        if any(note.startswith(ONE_MATRIX) for note in self._remarks):
            notes = [note.replace("In the long run", "By its matrix alone,") for note in notes]
        notes += self._remarks
        if self.status != Status.OK.text:
            notes.append(f"Status: {self.status}. {_EXPLANATIONS[self.status]}")
        if self.period > 1:
            notes.append(
                f"The life cycle is periodic: numbers cycle every {self.period} time steps around "
                "the stable stage distribution, and do not settle on it."
            )
        if not self.irreducible and self._sizes is None:  # Far tails round to 0.
            notes.append("The life cycle is reducible: some stages never lead to some others.")
        if self.matrix.U is None:
            notes.append("For R0, generation time and lifespan, give U and F apart.")
        elif self.life_table is None:
            notes.append("For a life table and the age at maturity, give a size as the start.")
        elif self.life_table.index[0] == 0:
            notes.append("The life table is in the file's own ages. Times are in time steps.")
        else:
            notes.append(f"Ages count from 1, in {self.start!r}. Times are in time steps.")
        if self.parameters is not None and (flat := self.parameters["sensitivity"] == 0).any():
            notes.append(f"A small change in {', '.join(flat.index[flat])} does nothing.")
        return list(dict.fromkeys([*notes, *describe_steps(self.steps), *self.matrix.notes]))

    def _tables(self) -> dict[str, pd.DataFrame]:
        names = ("growth_rate", "damping_ratio", *OF_LIFE_CYCLE, *MATURITY)
        values = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        values |= {f"elasticity_to_{k}": x for k, x in self._elasticity_by_process().items()}
        asked = self.outputs and pd.DataFrame({"value": self.outputs}).rename_axis("output")
        tables = {
            "Outputs": asked if self.outputs else None,
            "Population": pd.DataFrame({"value": values}).rename_axis("measure"),
            "Stages": self.by_stage,
            "Transitions (most elastic first)": self.by_transition if self._sizes is None else None,
            "Parameters": self.parameters,
            "Second derivatives by transition": self.second_derivatives,
            "Second derivatives by parameter": self.parameter_second_derivatives,
        }
        return {caption: table for caption, table in tables.items() if table is not None}

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        arrays = {"matrix": self.matrix.A, "sensitivity": self.sensitivity}
        tables = {
            name: pd.DataFrame(array, pd.Index(self.stages, name="to"), list(self.stages))
            for name, array in (arrays | {"elasticity": self.elasticity}).items()
        }
        return tables if self.life_table is None else tables | {"life_table": self.life_table}

    def _json(self) -> Mapping[str, Any]:
        document = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        for name, table in document.items():
            if isinstance(table, pd.DataFrame):
                by_age = name == "life_table"
                document[name] = (
                    table.reset_index().to_dict("list") if by_age else table.to_dict("index")
                )
        return {
            "name": self.matrix.name,
            "stages": self.stages,
            **document,
            "matrix": self.matrix.A,
            "elasticity_by_process": self._elasticity_by_process() or None,
            "notes": list(dict.fromkeys([*self._remarks, *self.matrix.notes])),
        }

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.analysis.matrices import figures as matrices
        from jaxdemog.analysis.matrices import size_figures
        from jaxdemog.models.life_cycle_figure import graph

        figures = dict(self._curves)
        if self._sizes is not None:
            drawn = self.matrix, self.elasticity, self.by_stage, self.parameters
            return figures | size_figures.figures(self._sizes, *drawn)
        if np.isfinite(self.elasticity).all():
            figures |= {
                "elasticity": lambda: matrices.elasticity_bars(self.by_transition, self.parameters),
                "heat_maps": lambda: matrices.heat_maps(
                    self.matrix, self.sensitivity, self.elasticity
                ),
                "stages": lambda: matrices.stage_bars(self.by_stage),
            }
        figures["life_cycle"] = lambda: graph(self.matrix, self.elasticity)
        if (table := self.life_table) is not None:
            figures["life_table"] = lambda: matrices.life_table(table)
        return figures


def describe_growth(rate: float) -> str:
    """A growth rate in words.

    >>> describe_growth(0.95)
    'In the long run the population declines by 5 % each time step.'
    """
    if abs(rate - 1) < 1e-12:
        return "In the long run the population neither grows nor declines."
    if rate >= 2:
        return f"In the long run the population multiplies by {rate:.5g} each time step."
    verb = "grows" if rate > 1 else "declines"
    return f"In the long run the population {verb} by {100 * abs(rate - 1):.3g} % each time step."


@in_float64
def analyze(
    matrix: Any = None,
    *,
    U: Any = None,
    F: Any = None,
    C: Any = None,
    stages: Sequence[str] | None = None,
    start: str | None = None,
    scale: str = "stable_stage",
    second_derivatives: bool = False,
    read: ReadOptions | None = None,
    outputs: OutputsLike | None = None,
) -> Analysis:
    """Analyse one projection matrix, or a model at its central values.

    Args:
        matrix: an array, DataFrame, file, MATLAB string, `Model`, model file or built-in model.
            Entry ``[i, j]`` is the contribution of stage `j` to stage `i`.
        U, F, C: survival, sexual reproduction and clonal reproduction, in any of those forms.
            With `matrix`, whichever of `U` and `F` is left out is the remainder.
        stages: names for the stages.
        start: the stage where life begins, by default the first.
        scale: "stable_stage" scales reproductive value to ``v . w = 1``, and "first_stage" to
            ``v[0] = 1``.
        second_derivatives: also find how each sensitivity changes with each transition.
        read: overrides for reading files.
        outputs: further outputs, formulas and functions, as for `sweep`.

    >>> result = analyze(U=[[0, 0], [0.5, 0.5]], F=[[0, 1], [0, 0]], stages=["calf", "cow"])
    >>> print(f"{result.growth_rate:.3f} {result.generation_time_log_ratio:.3f}")
    1.000 3.000
    """
    one_of("scale", scale, ("stable_stage", "first_stage"))
    source = load_model(matrix, read=read) if inputs.names_a_model(matrix, read) else matrix
    if source is None or any(part is not None for part in (U, F, C)):
        found = inputs.combined(source, U, F, C, read=read)
    else:
        found = inputs.unchecked(source, read=read)
    found = inputs.checked(found, stages)
    if start is not None and found.U is None:
        raise InputError("start needs survival and reproduction apart: give U and F.")
    first = 0 if start is None else position_of(start, found.stages)
    if second_derivatives:
        derivatives.require_few(int(np.sum(found.A > 0)), len(found.A), "transitions")
        derivatives.require_few(len(getattr(source, "parameters", ())), len(found.A), "parameters")
    function = None
    if outputs is None and isinstance(source, Model) and not first and scale == "stable_stage":
        steady = ["equilibrium", "equilibrium_stability"] if source.feedback else []
        outputs = [*source.outputs, *steady] or None
    if outputs is not None:
        if first or scale != "stable_stage":
            raise InputError("outputs take no start or scale. Ask for them in a run of their own.")
        model = _as_model(source if U is None and F is None and C is None else None, found)
        function = RowFunction(model, outputs, {}, all_slopes=True, sparse=False)

    (values,) = measure([found])
    if scale == "first_stage":
        values["reproductive_value"] /= values["reproductive_value"][0] or math.nan
    if found.U is not None and found.reproduction is not None:
        values.update({name: float(values[name][first]) for name in MATURITY})
        if first:
            cohort = generation_time(found.U, found.reproduction, "cohort", start=first)
            values["generation_time_cohort"] = float(cohort)
        values["life_table"] = _life_table(found.U, found.reproduction, first, 1)
        if (
            isinstance(source, Model)
            and source.from_birth
            and not first
            and U is None
            and F is None
        ):
            central = {name: jnp.asarray(x) for name, x in source.central.items()}
            parts = source.on_average(central, source.from_birth)
            values["life_table"] = _life_table(parts[0], parts[1], 0, 0)
    if isinstance(source, Model) and "size" in source.formulas.axis:
        values["_sizes"] = source.formulas.axis["size"]
        if start is None:  # Life does not begin in the smallest bin.
            values |= dict.fromkeys([*MATURITY, "generation_time_cohort", "life_table"])
    if second_derivatives:
        values["second_derivatives"] = derivatives.second_by_transition(found.A, found.stages)
    if isinstance(source, Model) and source.parameters:
        values |= derivatives.by_parameter(source, second_derivatives)
    if function is not None:
        values["outputs"] = function.at_centre()
        values["_curves"] = curves(function.model, function.columns, uncertain=False)
        warn_of_limits(function.model, values["outputs"])
    said = [*getattr(source, "assumed", ()), *(function.notes if function else ())]
    values["_remarks"] = [*dict.fromkeys(said), *_describe_equilibrium(values.get("outputs", {}))]
    return Analysis(found, found.stages[first], **values)._assuming(inputs.assumed(source, found))


def _describe_equilibrium(outputs: Mapping[str, float]) -> list[str]:
    size, radius = (
        outputs.get("equilibrium.total", math.nan),
        outputs.get("equilibrium_stability", math.nan),
    )
    if not size > 0:
        return ["The population cannot persist: its equilibrium is 0."] if size == 0 else []
    kind = (
        "stable" if radius < 1 else "unstable, so numbers cycle or move away" if radius >= 1 else ""
    )
    return [
        f"Crowding stops growth at {size:,.5g} animals." + (f" That is {kind}." if kind else "")
    ]


def _as_model(source: Any, found: Matrix) -> Model:
    """The model under the stage names in use, or a matrix as a model with no parameters."""
    if not isinstance(source, Model):
        parts = found.A if found.U is None else (found.U, found.reproduction)
        return Model(lambda _: parts, {}, found.stages)
    model = copy.copy(source)
    model.stages = found.stages
    return model


def _life_table(U: Any, F: Any, start: int, first_age: int) -> pd.DataFrame:
    alive, fecundity = map(np.asarray, ages.life_table(U, F, start, _OLDEST))
    # With survival above 1 a cohort can overflow, and with none left it has no fecundity.
    count = int(np.sum(np.isfinite(alive) & np.isfinite(fecundity) & (alive < 1e100)))
    offspring = alive[:count] * fecundity[:count]
    to_come = np.cumsum(offspring[::-1])[::-1]
    matters = (alive[:count] >= _NEGLIGIBLE) | (to_come > _NEGLIGIBLE * to_come[0])
    count = int(np.flatnonzero(matters)[-1]) + 1
    return pd.DataFrame(
        {"survivorship": alive[:count], "fecundity": fecundity[:count]},
        index=pd.RangeIndex(first_age, first_age + count, name="age"),
    )
