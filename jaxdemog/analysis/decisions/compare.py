"""Scenarios on the same draws and the same years, and what it would be worth to know more."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxdemog.analysis.curves import warn_of_limits
from jaxdemog.analysis.decisions.comparison import Comparison, Information
from jaxdemog.analysis.loading import ModelLike, as_model
from jaxdemog.analysis.rows import Table, drawn, outputs_at, uncertain, uniforms
from jaxdemog.analysis.sweep.run import warn_of_survival
from jaxdemog.core.errors import InputError, at, checked_seed, listed, one_of, warn, whole_number
from jaxdemog.core.names import position_of
from jaxdemog.engine.chunk import power_of_two
from jaxdemog.engine.codes import DOUBTFUL, STATUS_BITS
from jaxdemog.engine.designs import Rows
from jaxdemog.engine.memory import require_room
from jaxdemog.engine.prepared import PreparedSweep
from jaxdemog.engine.workers import Progress
from jaxdemog.io.ranges import ends_in, range_headings
from jaxdemog.io.tables import ReadOptions, read_table
from jaxdemog.matrix.status import TEXTS
from jaxdemog.models.assumptions import assumptions, changes_table
from jaxdemog.models.distributions import Distribution, Integer, Uniform
from jaxdemog.models.model import Model
from jaxdemog.models.scenarios import BASELINE
from jaxdemog.outputs.requests import OutputsLike, Requested
from jaxdemog.outputs.row_function import RowFunction
from jaxdemog.outputs.steps import Stride
from jaxdemog.outputs.terms import GROWTH_RATE
from jaxdemog.report.assumed import Assumed

MOST_SAMPLES = 2**22
_SAMPLES, _FEWEST_SAMPLES, _MOST_GROUPS, _SECTIONS = 2**14, 64, 50, 8
_RATE = " growth rate"  # a column that no user can name


def compare(
    model: ModelLike,
    scenarios: Any = None,
    outputs: OutputsLike | None = None,
    *,
    samples: int | None = None,
    minimize: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    seed: int = 0,
    read: ReadOptions | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Which option is best, how sure is that, and what would be worth finding out first?

    Args:
        model: as for `sweep`. Its own values are the scenario "baseline".
        scenarios: in place of the model's: a mapping from names to changes, such as
            ``{"closure": {"harvest": 0}}``, or a table with a row for each.
        outputs: as for `sweep`. The first decides which scenario is best.
        samples: draws of the parameters: 16,384, or fewer for a slow model.
        minimize: less of the first output is better, as of a risk.
        groups: parameters whose value of information is wanted together, by a name.
        seed: the same seed gives the same result.
        read: overrides for reading the table.
        progress: called with the steps done and those in all.

    >>> options = {"nets out": {"fertility": 0.7}}
    >>> compare("manta", options, samples=256).scenarios["nets out"]["chance_best"]
    1.0
    """
    base, notes = as_model(model), list[str]()
    if isinstance(scenarios, str | os.PathLike) or hasattr(scenarios, "columns"):
        scenarios, notes = _from_table(scenarios, base, read)
    base = base if scenarios is None else base.with_scenarios(scenarios)
    if not base.scenarios:
        raise InputError(
            "there is nothing to compare. Add [scenarios] to the model, with lines such as "
            "closure = { harvest = 0 }, or give --scenarios TABLE."
        )
    models = {name: base.scenario(name) for name in (BASELINE, *base.scenarios)}
    if outputs is None:
        outputs = ["growth_rate", *(["extinction_risk"] if base.population.initial else [])]
    unknown = [n for n in base.parameters if any(n in uncertain(m) for m in models.values())]
    moved = [n for n in base.parameters if len({m.central.get(n) for m in models.values()}) > 1]
    # Every scenario varies the same parameters, so one compiled program serves them all.
    varying = list(dict.fromkeys(unknown + moved)) or list(base.parameters)[:1]
    sets = _groups(models, unknown, groups)

    def run(u: Table, count: int, asked: Any) -> list[tuple[Table, np.ndarray, PreparedSweep]]:
        found = []
        for name, scenario in models.items():
            rows = {key: np.full(count, scenario.central[key]) for key in varying}
            with at(f"scenario {name}"):
                found.append(outputs_at(scenario, rows | drawn(scenario, u), asked))
        return found

    one = PreparedSweep(base, Rows({n: np.array([base.central[n]]) for n in varying}, ""), outputs)
    if samples is None:
        samples = power_of_two(
            8 * one.affordable(2**24) / len(models) / (1 + 2 * len(sets)), 128, _SAMPLES
        )
    count = whole_number("samples", samples, _FEWEST_SAMPLES, MOST_SAMPLES) if unknown else 1
    require_room(count * len(models), len(one.columns), "float64", "Ask for fewer samples.")
    u, asked = (
        uniforms(unknown, count, checked_seed(seed)),
        [outputs, {_RATE: Requested(GROWTH_RATE)}],
    )
    tables, codes, sweeps = zip(*run(u, count, asked), strict=True)
    labels, doubtful = np.array(list(models)), np.count_nonzero(np.array(codes) & DOUBTFUL, axis=1)
    rows = f"rows of {listed(labels[doubtful > 0])}"
    warn_of_survival(int(doubtful.sum()), count * int(np.sum(doubtful > 0)), rows)
    warn_of_limits(base, {n: np.array([table[n] for table in tables]) for n in one.outputs})
    rates, first = [table.pop(_RATE) for table in tables], one.outputs[0]
    if first == "extinction_risk" and not minimize:
        warn("more extinction_risk is taken as better. To prefer less, give --minimize.")

    def payoffs(tables: Sequence[Table]) -> np.ndarray:
        return np.array([table[first] for table in tables]) * (-1 if minimize else 1)

    gains = payoffs(tables)
    known = np.isfinite(gains)
    gains = gains[:, known.all(axis=0)]
    if gains.shape[1] < count:
        causes = sorted({TEXTS[code] for code in np.unique(np.array(codes)[~known] & STATUS_BITS)})
        warn(
            f"in {count - gains.shape[1]:,} of {count:,} draws, there is no finite {first} for "
            f"{listed(labels[~known.all(axis=1)])} (status: {listed(causes)}). The chance of being "
            "best and the value of information leave those draws out."
        )
    information = _information(
        gains, u, sets, lambda u, n: payoffs([part[0] for part in run(u, n, asked)]), progress
    )
    notes += [*sweeps[0].function.notes]
    of_baseline = assumptions(base, sweeps[0].function.form.life_cycle)

    def assumed() -> Assumed:
        found, changes = of_baseline(), {"Assumed changes": changes_table(models, base)}
        return dataclasses.replace(found, tables={**changes, **found.tables})

    return Comparison.of(
        base.name,
        dict(zip(models, tables, strict=True)),
        rates,
        gains,
        minimize,
        information,
        notes,
    )._assuming(assumed)


def _groups(
    models: Mapping[str, Model], unknown: list[str], asked: Mapping[str, Sequence[str]] | None
) -> dict[str, list[str]]:
    """What can be learnt apart: each parameter, or those that depend on each other together."""
    joined = {name: {name} for name in unknown}
    for source in (source for model in models.values() for source in model.sources):
        merged = set[str]().union(*(joined[name] for name in source.names))
        joined |= dict.fromkeys(merged, merged)
    sets = {
        " + ".join(names := [n for n in unknown if n in joined[name]]): names for name in unknown
    }
    sets = sets if len(sets) <= _MOST_GROUPS else {}
    for label, given in (asked or {}).items():
        names = [
            one_of("uncertain parameter", n, unknown)
            for n in ([given] if isinstance(given, str) else given)
        ]
        if label in sets or not names or any(joined[name] - set(names) for name in names):
            raise InputError(
                f"the group {label!r} needs a name of its own, and all or none of the parameters "
                "that depend on each other."
            )
        sets[label] = names
    return sets


def _information(
    gains: np.ndarray,
    u: Table,
    sets: Mapping[str, list[str]],
    run: Callable[[Table, int], np.ndarray],
    progress: Progress | None,
) -> Information:
    """The gain from choosing after a set of parameters is known, by crossing two small samples.

    Each value of the set meets every draw of the rest. The mean of all is then put right from the
    large sample, which removes most of the error that the few draws have in common.
    """
    if not gains.size:
        return Information(np.nan, np.nan, {}, {})
    means = gains.mean(axis=1)
    regret = gains.max(axis=0) - gains[means.argmax()]
    perfect = float(regret.mean())
    parts = [part.mean() for part in np.array_split(regret, min(_SECTIONS, len(regret)))]
    values, errors, count = (
        dict.fromkeys(sets, 0.0),
        dict.fromkeys(sets, 0.0),
        len(next(iter(u.values()), [0])),
    )
    inner = power_of_two((count / 2) ** 0.5, _SECTIONS, 256)
    outer = min(power_of_two(4 * count / inner, _SECTIONS, 4096), power_of_two(count, 1, count))

    def worth(crossed: np.ndarray) -> float:
        given = np.ma.masked_invalid(crossed).mean(axis=2)
        given += (means - given.mean(axis=1))[:, None]
        return float(np.mean(given.max(axis=0) - given[means.argmax()]))

    for done, (label, names) in enumerate(sets.items() if perfect > 0 else ()):
        mixed = {
            n: np.repeat(x[:outer], inner) if n in names else np.tile(x[:inner], outer)
            for n, x in u.items()
        }
        crossed = run(mixed, outer * inner).reshape(-1, outer, inner)
        values[label] = min(worth(crossed), perfect)
        spreads = [
            np.var(
                [
                    worth(np.delete(crossed, part, axis))
                    for part in np.split(np.arange(size), _SECTIONS)
                ]
            )
            for axis, size in ((1, outer), (2, inner))
        ]
        errors[label] = float(np.sqrt((_SECTIONS - 1) * sum(spreads)))
        if progress:
            progress(done + 1, len(sets))
    return Information(
        perfect, float(np.std(parts) / max(len(parts) - 1, 1) ** 0.5), values, errors
    )


def _from_table(
    source: Any, model: Model, read: ReadOptions | None
) -> tuple[dict[str, Any], list[str]]:
    """A row for each scenario: its name, and under each parameter a number, a range or nothing."""
    table, parameters = read_table(source, read), list(model.parameters)
    headings = {name: found for name in parameters if (found := range_headings(table, name))}
    used = {table.find(heading) for found in headings.values() for heading in found}
    label, *others = [column for column in table.columns if column not in used] or [""]
    remarks = [c for c in others if not any(re.match(r"\W*\d", x or "") for x in table.text(c))]
    with at(table.name):
        for column in (column for column in others if column not in remarks):
            position_of(column, parameters, "parameter")
        if not label or not headings:
            raise InputError("give a column of names, and one or more named for parameters.")
    ends, scenarios = {name: ends_in(table, found) for name, found in headings.items()}, {}
    ranged = [name for name, (low, high) in ends.items() if np.any(low < high)]
    steps = RowFunction(model, None, {}, sparse=False).steps_in(ranged)
    counted = set[str]()

    def value(key: str, low: float, high: float) -> float | Distribution:
        """Between two whole ages, a fraction would be rounded, and one of the ends never used."""
        if low == high:
            return low
        if steps.get(key) == Stride(1.0) and low % 1 == high % 1 == 0:
            counted.add(key)
            return Integer(low, high)
        return Uniform(low, high)

    for row, name in enumerate(table.text(label)):
        with at(table.place(row)):
            if not name or name in scenarios:
                raise InputError(f"each scenario needs a name of its own, not {name!r}.")
            cells = {key: (low[row], high[row]) for key, (low, high) in ends.items()}
            given = {key: pair for key, pair in cells.items() if not np.isnan(pair).all()}
            scenarios[str(name)] = {key: value(key, *pair) for key, pair in given.items()}
    notes = [f"Scenarios are named by the column {label!r}.", *table.notes]
    if remarks:
        notes.append(f"Columns with no numbers were not used: {listed(remarks)}.")
    if counted:
        notes.append(f"Ranges of {listed(sorted(counted))} give whole numbers, both ends included.")
    return scenarios, notes
