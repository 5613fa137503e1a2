"""Formulas of statistics over the uncertain parameters, as functions of the free ones.

The row function gives each draw's values and slopes. A statistic's gradient is a weighted sum of
those slopes. For a search, a quantile and a chance are smoothed; what is reported is not.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdemog.analysis.as_function import rows_of
from jaxdemog.analysis.rows import drawn, uncertain, uniforms
from jaxdemog.core.errors import InputError, at, real_number, warn
from jaxdemog.inference.estimates import wald
from jaxdemog.models.expressions import Expression
from jaxdemog.models.model import LUCK, Model
from jaxdemog.outputs.row_function import RowFunction
from jaxdemog.outputs.steps import Extent
from jaxdemog.report.result import Estimate

_CALL = re.compile(r"(?<![\w.])(?:(mean|sd|quantile|chance)\s*\(|share_declining\b)")
_COMPARISON = r"<=|>=|<|(?<!-)>"
_MEANS_OF_TRAJECTORIES = ("extinction_risk", "minimum_size", "final_size")
_IN_A_DRAW = 8  # trajectories, where each draw has luck of its own
CHECKS = 8  # fresh samples on which a result is measured


class Statistic(NamedTuple):
    """Of a formula of outputs. A chance is that of the formula being below 0."""

    kind: str
    of: str
    level: float = 0.5


def is_statistic(text: object) -> bool:
    return isinstance(text, str) and bool(_CALL.search(text))


def outside_brackets(text: str, pattern: str) -> list[re.Match[str]]:
    return [
        m
        for m in re.finditer(pattern, text)
        if text.count("(", 0, m.start()) == text.count(")", 0, m.start())
    ]


def margin(condition: str, named: Mapping[str, Any]) -> str:
    """A formula that is below 0 exactly where `condition` holds, and is smooth through it."""
    condition = named.get(condition := condition.strip(), condition)
    for word, join in (("or", "min"), ("and", "max")):
        for cut in outside_brackets(str(condition), rf"\b{word}\b")[:1]:
            sides = margin(condition[: cut.start()], named), margin(condition[cut.end() :], named)
            return "{}({}, {})".format(join, *sides)
    signs = outside_brackets(str(condition), _COMPARISON)
    if not signs and isinstance(condition, str) and condition[:1] + condition[-1:] == "()":
        return margin(condition[1:-1], {})
    if len(signs) != 1:
        raise InputError("a chance takes a comparison, as in chance(growth_rate < 1).")
    left, right = condition[: signs[0].start()], condition[signs[0].end() :]
    return f"({left}) - ({right})" if "<" in signs[0][0] else f"({right}) - ({left})"


def parsed(text: str, model: Model, free: Sequence[str]) -> tuple[str, dict[str, Statistic]]:
    """`text` with a name in place of each statistic. Outputs that stand alone are their mean."""
    if not is_statistic(text):
        return "statistic__0", {"statistic__0": Statistic("mean", text.strip())}
    found: dict[str, Statistic] = {}
    while call := _CALL.search(text):
        rest = text[call.end() - 1 :]
        ends = [
            i
            for i, c in enumerate(rest)
            if c == ")" and rest.count("(", 0, i) == rest.count(")", 0, i + 1)
        ]
        if call[1] and not ends:
            raise InputError("its brackets do not pair up.")
        kind, inner = (
            (call[1], rest[1 : ends[0]].strip()) if call[1] else ("chance", "growth_rate < 1")
        )
        if is_statistic(inner):
            raise InputError("one statistic cannot stand inside another.")
        statistic = Statistic(kind, margin(inner, model.outputs) if kind == "chance" else inner)
        if kind == "quantile":
            given = re.fullmatch(r"(.+),\s*(0?\.\d+)", inner)
            if not given:
                raise InputError("write quantile(OUTPUT, SHARE), with a share such as 0.1.")
            statistic = Statistic(kind, given[1].strip(), real_number("the share", float(given[2])))
        found[name := f"statistic__{len(found)}"] = statistic
        text = text[: call.start()] + name + text[call.end() + (ends[0] if call[1] else 0) :]
    steady = [name for name in model.parameters if name in free or name not in uncertain(model)]
    try:
        Expression(text, [*found, *steady])
    except InputError as error:
        raise InputError(f"{error} What differs between draws goes inside mean(...).") from None
    return text, found


def measure(statistic: Statistic, y: np.ndarray, smooth: bool) -> tuple[float, np.ndarray]:
    """A statistic of the values `y`, and its derivative with respect to each."""
    from scipy.special import expit

    count, spread = len(y), float(y.std())
    if statistic.kind == "mean":
        return float(y.mean()), np.full(count, 1 / count)
    if statistic.kind == "sd":
        return spread, (y - y.mean()) / (count * spread or np.inf)
    if statistic.kind == "chance":
        width = 0.5 * spread * count ** (-1 / 3) or 1e-3
        below = expit(-y / width)
        return float(np.mean(below if smooth else y < 0)), -below * (1 - below) / (width * count)
    # The neighbouring draws share in a quantile, by a little more than its own standard error.
    level, weights = statistic.level, np.empty(count)
    distance = ((np.arange(count) + 0.5) / count - level) ** 2 / (
        4 * level * (1 - level) / count + count**-2
    )
    weights[np.argsort(y)] = np.exp(distance.min() - distance)
    weights /= weights.sum()
    return float(weights @ y if smooth else np.quantile(y, level)), weights


class Sampled:
    """Some `formulas` of statistics, over `samples` draws of the parameters that are not `free`."""

    def __init__(
        self,
        model: Model,
        free: Mapping[str, Extent],
        texts: Sequence[str],
        samples: int | None,
        seed: int,
    ) -> None:
        self.free, self._seed, self.formulas = list(free), seed, []
        for text in texts:
            with at(repr(text)):
                self.formulas.append(parsed(text, model, self.free))
        statistics = [one for _, found in self.formulas for one in found.values()]
        self._columns = list(dict.fromkeys(one.of for one in statistics))
        asked = {f" {i}": text for i, text in enumerate(self._columns)}
        model = model.with_parameters(**{name: model.central[name] for name in free})
        extents = {name: Extent.of(model, name) for name in uncertain(model)} | dict(free)

        def simulates(text: str) -> bool:
            row = RowFunction(model, {" ": text}, {}, sparse=False)
            if row.columns != [" "]:
                raise InputError(
                    f"{text} has several columns. Name one, as in {text}{row.columns[0][1:]}."
                )
            return bool(row.form.course or row.form.uncrowded)

        simulated = [one for one in dict.fromkeys(statistics) if simulates(one.of)]
        self.is_simulated = bool(simulated)
        # A mean over trajectories needs few in each draw, if each draw has luck of its own.
        self._own_luck = all(
            one.kind == "mean" and one.of in _MEANS_OF_TRAJECTORIES for one in simulated
        )
        if simulated:
            model = model.with_luck(_IN_A_DRAW if self._own_luck else model.population.trajectories)
            extents[LUCK] = Extent(0, 0, 0)
        self.model = model
        self.function = RowFunction(model, asked, extents, slopes_along=self.free)
        slow = self.function.is_slow and not (simulated and self._own_luck)
        varies = model.sources or (simulated and self._own_luck)
        self.samples = (samples or (128 if slow else 4096)) if varies else 1
        self.undefined: int | None = None  # draws with no value, at the first point tried
        self._draws = functools.cache(self._draw)

    def _draw(self, number: int) -> dict[str, Any]:
        seed = self._seed + number * 1_000_003
        rows: dict[str, Any] = drawn(
            self.model, uniforms(uncertain(self.model), self.samples, seed % 2**63)
        )
        own = np.arange(self.samples) if self._own_luck else np.zeros(self.samples)
        return rows | {
            LUCK: own + float((self._seed * (2 * CHECKS + 1) + number) * self.samples % 2**27)
        }

    def rows(self, x: np.ndarray, number: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Values ``(columns, draws)`` and slopes ``(free, columns, draws)``, in one sample."""
        given = self._draws(number) | {
            name: np.full(self.samples, x[i]) for i, name in enumerate(self.free)
        }
        found = np.asarray(
            rows_of(self.function, [given[name] for name in self.function.form.varying])
        )
        found = found.reshape(1 + len(self.free), len(self._columns), -1)
        return found[0], found[1:]

    def evaluate(
        self, x: np.ndarray, number: int = 0, replaced: Mapping[int, Statistic] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The formulas and their Jacobian. They are smoothed in sample 0, the search's own."""
        values, slopes = self.rows(x, number)
        known = np.isfinite(values).all(axis=0)
        missing = int(np.count_nonzero(~known))
        if self.undefined is None and 2 * missing < len(known):
            self.undefined = missing
        # A search must not gain by making awkward draws impossible.
        if not known.any() or (number == 0 and missing > (self.undefined or 0)):
            return np.full(len(self.formulas), np.nan), np.full(
                (len(self.formulas), len(x)), np.nan
            )
        if missing or not np.isfinite(slopes.sum()):
            values, slopes = values[:, known], np.nan_to_num(slopes[..., known], posinf=0, neginf=0)
        results = []
        for i, (text, found) in enumerate(self.formulas):
            levels, gradients = {}, {}
            for name, statistic in found.items():
                statistic, column = (
                    (replaced or {}).get(i, statistic),
                    self._columns.index(statistic.of),
                )
                levels[name], weights = measure(statistic, values[column], number == 0)
                gradients[name] = np.einsum("pr,r->p", slopes[:, column], weights)
            if text.strip() in found:
                results.append((levels[text.strip()], gradients[text.strip()]))
                continue
            gradients |= dict(zip(self.free, np.eye(len(x)), strict=True))
            given = self.model.central | dict(zip(self.free, x.tolist(), strict=True)) | levels
            value, by = jax.device_get(_formula(text, given))
            results.append(
                (value, sum(by[name] * gradient for name, gradient in gradients.items()))
            )
        return np.array([value for value, _ in results]), np.array([slope for _, slope in results])

    def checked(self, x: np.ndarray) -> list[Estimate]:
        """The formulas, unsmoothed, on fresh samples. Their spread gives the error."""
        found = np.array([self.evaluate(x, 1 + k)[0] for k in range(CHECKS)])
        if missing := np.count_nonzero(~np.isfinite(self.rows(x, 1)[0]).all(axis=0)):
            warn(f"{missing:,} of {self.samples:,} draws have no finite value, and are left out.")
        errors = np.where(np.ptp(found, axis=0) == 0, 0, found.std(axis=0, ddof=1)) / CHECKS**0.5
        return [
            wald(float(m), float(se), CHECKS - 1)
            for m, se in zip(found.mean(axis=0), errors, strict=True)
        ]


@functools.partial(jax.jit, static_argnums=0)
def _formula(text: str, values: dict[str, Any]) -> Any:
    return jax.value_and_grad(Expression(text, values))(
        jax.tree.map(lambda x: jnp.asarray(x, float), values)
    )
