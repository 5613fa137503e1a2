"""The results of sensitivity studies."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdemog.analysis.sensitivity.study import Study
from jaxdemog.models.assumptions import assumptions
from jaxdemog.report.result import Estimate, Result
from jaxdemog.report.tables import with_errors

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Estimates by output, and then by parameter or group.
Measure = dict[str, dict[Any, Estimate]]

_MOST_PANELS = 12


class _Sensitivity(Result):
    def __init__(
        self,
        study: Study,
        groups: Mapping[str, tuple[str, ...]],
        found: Mapping[str, np.ndarray],
        measures: dict[str, Measure],
    ) -> None:
        self._name, self._outputs = study.sweep.model.name, study.sweep.outputs
        self._samples, self._seed = len(study.design), study.design.seed
        self._evaluations, self._study_notes = study.evaluations, study.notes
        self._groups, self._measures = dict(groups), measures
        self._mean, self._sd = (found[key][0].tolist() for key in ("mean", "sd"))
        self.failed = study.failures
        self._assuming(assumptions(study.sweep.model, study.sweep.function.form.life_cycle))

    def to_pandas(self) -> pd.DataFrame:
        """One row for each output, measure and parameter, with its 95 % interval."""
        import pandas as pd

        return pd.DataFrame(
            {"output": output, "measure": kind, "parameter": _label(key), **dataclasses.asdict(e)}
            for output in self._outputs
            for kind, measure in self._measures.items()
            for key, e in measure[output].items()
        )

    def _ranked(self, kind: str, output: str) -> list[Any]:
        estimates = self._measures[kind][output]
        return sorted(
            estimates, key=lambda key: -np.nan_to_num(estimates[key].value, nan=-math.inf)
        )

    def _table(
        self, output: str, kinds: Mapping[str, str], by: str, least: float = 1e-5
    ) -> pd.DataFrame:
        import pandas as pd

        keys = self._ranked(by, output)
        columns, errors = {}, {}
        for kind, heading in kinds.items():
            estimates = [self._measures[kind][output][key] for key in keys]
            columns[heading] = [e.value for e in estimates]
            # No interval is shown as narrower than the last decimal of a share.
            reach = np.maximum([e.upper - e.value for e in estimates], least)
            if kind == by or least:
                columns[f"{heading} +/-"] = [float(f"{x:.2g}") for x in reach]
            errors[heading] = errors[f"{heading} +/-"] = np.maximum(reach, 10 * least)
        table = pd.DataFrame(columns, pd.Index(list(map(_label, keys)), name="parameter"))
        return with_errors(table, errors)

    def _leader(self, kind: str) -> tuple[str, str, float]:
        """The first output, the parameter that leads for it by a measure, and its value."""
        output = self._outputs[0]
        best = self._ranked(kind, output)[0]
        return output, best, self._measures[kind][output][best].value

    def _caption(self, output: str) -> str:
        o = self._outputs.index(output)
        return f"{output} (mean {self._mean[o]:.5g}, sd {self._sd[o]:.3g})"

    def _title_of(self, method: str) -> str:
        return (
            f"{self._name}: {method} from {self._samples:,} samples "
            f"({self._evaluations:,} evaluations, seed {self._seed})"
        )

    def _notes(self) -> list[str]:
        joined = [
            f"{label} stands for {', '.join(names)}."
            if label != " + ".join(names)
            else f"{', '.join(names)} depend on each other, and are judged as one."
            for label, names in self._groups.items()
            if names != (label,)
        ]
        return [*joined, *self._study_notes]

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"All estimates": self.to_pandas()}

    def _json(self) -> dict[str, Any]:
        outputs = {}
        for o, output in enumerate(self._outputs):
            measures = {kind: _nested(found[output]) for kind, found in self._measures.items()}
            outputs[output] = {"mean": self._mean[o], "sd": self._sd[o], **measures}
        return {
            "model": self._name,
            "samples": self._samples,
            "evaluations": self._evaluations,
            "failed": self.failed,
            "groups": self._groups,
            "outputs": outputs,
        }

    def _bars(self, kinds: Mapping[str, str], by: str, axis: str) -> Callable[[], Figure]:
        from jaxdemog.analysis.sensitivity.figures import bars

        shown = {}
        for output in self._outputs[:_MOST_PANELS]:
            keys = self._ranked(by, output)
            shown[output] = {
                heading: {_label(key): self._measures[kind][output][key] for key in keys}
                for kind, heading in kinds.items()
            }
        return functools.partial(bars, shown, axis)


_ORDERS = {"first_order": "first order", "total": "total"}
_SHARES = {"shapley": "share"}
_PAIRS = {"second_order": "second order"}


class SobolResult(_Sensitivity):
    """``result.total["growth_rate"]["sigma_a"]`` is an estimate, with its interval."""

    @property
    def first_order(self) -> Measure:
        """The share of variance that knowing each parameter would remove, on average."""
        return self._measures["first_order"]

    @property
    def total(self) -> Measure:
        """The share that would remain if all other parameters were known."""
        return self._measures["total"]

    @property
    def second_order(self) -> Measure | None:
        """The share due to the interaction of each pair, if that was asked for."""
        return self._measures.get("second_order")

    def _title(self) -> str:
        return self._title_of("Sobol indices")

    def _finding(self) -> str:
        output, best, share = self._leader("first_order")
        finding = f"Knowing {best} would remove the most variance of {output}: {100 * share:.0f} %."
        return finding if share > 0 else ""

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        for output in self._outputs:
            tables[self._caption(output)] = self._table(output, _ORDERS, "total")
            if self.second_order and self.second_order[output]:
                tables[f"Pairs for {output}"] = self._table(output, _PAIRS, "second_order")
        return tables

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        axis = "Sobol index (share of variance), with 95 % interval"
        figures = {"indices": self._bars(_ORDERS, "total", axis)}
        if self.second_order and len(self._groups) > 1:
            figures["pairs"] = self._bars(_PAIRS, "second_order", axis)
        return figures


class ShapleyResult(_Sensitivity):
    """``result.shapley["growth_rate"]["sigma_a"]`` is an estimate, with its interval."""

    @property
    def shapley(self) -> Measure:
        """Each parameter's share of the variance, with its part of what is joint."""
        return self._measures["shapley"]

    def _title(self) -> str:
        return self._title_of("Shapley effects")

    def _finding(self) -> str:
        output, best, share = self._leader("shapley")
        finding = f"{best} has the largest share of the variance of {output}: {100 * share:.0f} %."
        return finding if share > 0 else ""

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {self._caption(o): self._table(o, _SHARES, "shapley") for o in self._outputs}

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        axis = "Shapley effect (share of variance), with 95 % interval"
        return {"effects": self._bars(_SHARES, "shapley", axis)}


class ScreeningResult(_Sensitivity):
    """``result["mu_star"]["growth_rate"]["sigma_a"]`` is an estimate, with its interval."""

    def __getitem__(self, measure: str) -> Measure:
        from jaxdemog.core.errors import one_of

        return self._measures[one_of("measure", measure, self._measures)]

    @property
    def _main(self) -> str:
        return next(iter(self._measures))

    def _title(self) -> str:
        return self._title_of("Morris effects" if self._main == "mu_star" else "derivatives")

    def _tables(self) -> dict[str, pd.DataFrame]:
        kinds = {kind: kind for kind in self._measures}
        return {self._caption(o): self._table(o, kinds, self._main, 0) for o in self._outputs}

    def _finding(self) -> str:
        output, best, size = self._leader(self._main)
        return f"By this screening, {best} matters most to {output}." if size > 0 else ""

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        if self._main == "mu_star":
            kinds = {"mu_star": "mean size (mu*)", "sigma": "spread (sigma)"}
            axis = "Effect across the parameter's whole distribution (units of the output)"
            return {"effects": self._bars(kinds, self._main, axis)}
        axis = "Upper bound on the total Sobol index (share of variance)"
        return {"bounds": self._bars({self._main: "bound"}, self._main, axis)}


def _label(key: str | tuple[str, str]) -> str:
    return key if isinstance(key, str) else " x ".join(key)


def _nested(estimates: Mapping[Any, Estimate]) -> dict[str, Any]:
    """Pairs become ``{first: {second: estimate}}``, as JSON has no other keys than text."""
    nested: dict[str, Any] = {}
    for key, estimate in estimates.items():
        if isinstance(key, str):
            nested[key] = estimate
        else:
            nested.setdefault(key[0], {})[key[1]] = estimate
    return nested
