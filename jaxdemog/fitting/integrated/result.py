"""What `infer` returns, with the checks that a reviewer asks for."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, listed, warn
from jaxdemog.fitting.integrated.joint import Evaluated, Joint
from jaxdemog.fitting.integrated.observations import DataSet
from jaxdemog.inference.estimates import estimate_rows, from_draws
from jaxdemog.inference.likelihoods import FAMILIES
from jaxdemog.models.dependence import Draws
from jaxdemog.models.model import Model
from jaxdemog.report.result import Estimate, Result, with_interval
from jaxdemog.report.tables import BANDS, with_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNINFORMED = 0.8  # overlap with the prior. Halving a normal prior's sd leaves 0.68
_MISFIT = 0.01
_FEWEST_ANIMALS = 10  # below which a count is far from normal
_BINS = 20


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Inference(Result):
    """A life cycle fitted to its data.

    Attributes:
        method: whether the posterior was sampled, or only its mode found.
        parameters: each one's posterior mean (or mode), sd and 95 % interval.
        converged: whether the sampler, or the search for the mode, passed its checks.
        diagnostics: the divergences, and R-hat and the effective draws by parameter.
        overlap: of each posterior with its prior, from 0 to 1.
        uninformed: the parameters on which the data say next to nothing.
        fit: by data set, the chances of replicates with more scatter, and with longer runs.
        predictions: each observation beside what the fitted model predicts.
        numbers, yearly: the totals and stages, and the yearly values, through time.
        draws: joint draws of the parameters and of the last year's numbers.
        model: the model with those draws, which starts in the last year.
    """

    name: str
    method: str
    parameters: dict[str, Estimate]
    converged: bool
    diagnostics: dict[str, Any]
    overlap: dict[str, float]
    uninformed: list[str]
    fit: pd.DataFrame
    predictions: pd.DataFrame
    numbers: pd.DataFrame
    yearly: pd.DataFrame
    draws: pd.DataFrame
    model: Model
    _priors: pd.DataFrame
    _remarks: list[str]

    @classmethod
    def of(
        cls,
        model: Model,
        joint: Joint,
        found: Evaluated,
        peak: Mapping[str, Any] | None,
        converged: bool,
        checks: pd.DataFrame | None,
        divergences: int,
        rng: np.random.Generator,
    ) -> Inference:
        names, possible = joint.coordinates.names, np.isfinite(found.potential)
        if possible.mean() < 0.1:
            raise InputError("nearly all draws around the mode are impossible. Use --method nuts.")
        if not possible.all():
            warn(f"{(~possible).sum():,} draws around the mode were impossible, and are left out.")
        last = joint.has_numbers
        draws = pd.DataFrame({name: found.parameters[name][possible] for name in names})
        onward = {
            f"last.{s}": found.parameters[f"stage.{s}.last"][possible] for s in model.stages if last
        }
        onward |= {"fitted.from": joint.years[0], "fitted.to": joint.years[-1]}
        dated = last and any(data.span for data in joint.sets.values())
        whole = draws.assign(**onward) if dated else draws
        estimates = {name: from_draws(draws[name].to_numpy(), mean=True) for name in names}
        if peak:
            estimates = {
                k: dataclasses.replace(x, value=float(peak[k][0])) for k, x in estimates.items()
            }
        shares, known = (np.arange(20_000) + 0.5) / 20_000, dict[str, Any](model.parameters)
        priors = pd.DataFrame({name: known[name].quantile(shares) for name in names})
        overlap = {
            name: _overlap(priors[name].to_numpy(), draws[name].to_numpy()) for name in names
        }
        checked = {k: _checked(k, data, found.predicted[k], rng) for k, data in joint.sets.items()}
        rows = [table for _, table in checked.values()]
        numbers = {k: found.numbers[k] for k in model.totals if last}
        numbers |= {
            s: found.numbers[f"stage.{s}"] for s in model.stages if last and s not in numbers
        }
        yearly = {
            name + (f", {model.stages[i]}" if x.ndim > 2 else ""): column
            for name, x in found.yearly.items()
            for i, column in enumerate(np.moveaxis(np.atleast_3d(x), 2, 0))
        }
        return cls(
            model.name,
            "mode" if peak else "nuts",
            estimates,
            converged,
            {} if checks is None else {**checks.to_dict(), "divergences": divergences},
            overlap,
            [name for name in names if overlap[name] > _UNINFORMED],
            pd.DataFrame([row for row, _ in checked.values()]),
            pd.concat(rows, ignore_index=True) if rows else pd.DataFrame(),
            _through_time(numbers, joint.years),
            _through_time(yearly, joint.years),
            whole,
            model.with_draws(whole),
            priors,
            [
                *model.notes,
                *_assumptions(joint, found),
                *(n for x in joint.sets.values() for n in x.notes),
            ],
        )

    def _title(self) -> str:
        how = (
            "the posterior's mode"
            if self.method == "mode"
            else f"{len(self.draws):,} posterior draws"
        )
        return f"{self.name}: {how}"

    def _finding(self) -> str:
        if not self.converged:
            return ""
        if not len(self.numbers):
            name = min(self.overlap, key=self.overlap.__getitem__)
            return f"The data say most of {name}: {with_interval(self.parameters[name])}."
        counted = self.numbers[self.numbers["name"] == self.model.population.counted]
        first, last = (
            f"{with_interval(Estimate(*row[['mean', 'sd', '2.5%', '97.5%']]))} in {row['year']}"
            for _, row in counted.iloc[[0, -1]].iterrows()
        )
        return f"The count ({self.model.population.counted}) went from {first} to {last}."

    def _notes(self) -> Sequence[str]:
        notes = [] if self.converged else ["The fit did NOT converge. See the warnings."]
        if checks := self.diagnostics:
            notes.append(
                f"R-hat is at most {np.max([*checks['r_hat'].values()]):.3f}, effective draws are "
                f"at least {np.min([*checks['effective_draws'].values()]):,.0f}, and "
                f"{checks['divergences']:,} steps diverged."
            )
        if self.uninformed:
            notes.append(
                f"The data say next to nothing of {listed(self.uninformed)}: see the priors."
            )
        return [*notes, *self._remarks]

    def _tables(self) -> dict[str, pd.DataFrame]:
        table = pd.DataFrame(estimate_rows(self.parameters))
        table["prior_lower"], table["prior_upper"] = (
            self._priors.quantile([0.025, 0.975]).to_numpy().round(9)
        )
        table["overlap"] = table["parameter"].map(self.overlap).round(2)
        for key in ("r_hat", "effective_draws") if self.diagnostics else ():
            table[key] = table["parameter"].map(self.diagnostics[key]).round(3 * (key == "r_hat"))
        with_errors(table, dict.fromkeys(("prior_lower", "prior_upper"), self._priors.std()))
        tables = {
            "Parameters (with 95 % intervals)": table,
            "Fit (a chance near 0 is a misfit)": self.fit,
        }
        if len(self.numbers):
            last = self.numbers[self.numbers["year"] == self.numbers["year"].max()]
            last = last.drop(columns=["25%", "75%"]).reset_index(drop=True)
            errors = dict.fromkeys(("mean", "sd", *BANDS), last["sd"])
            tables["Last numbers"] = with_errors(last, errors)
        return {caption: table for caption, table in tables.items() if len(table)}

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        names = "draws", "numbers", "yearly", "predictions"
        return {name: table for name in names if len(table := getattr(self, name))}

    def _json(self) -> Mapping[str, Any]:
        shown = {k: x for k, x in vars(self).items() if k[0] != "_" and k not in ("draws", "model")}
        document = {
            k: x.to_dict("list") if isinstance(x, pd.DataFrame) else x for k, x in shown.items()
        }
        return document | {"notes": self._notes()}

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.fitting.integrated import figures

        drawn = {
            "numbers": lambda: figures.through_time(self.numbers, from_zero=True),
            "predictions": lambda: figures.predictions(self.predictions),
            "yearly": lambda: figures.through_time(self.yearly, from_zero=False),
        }
        kept = {name: draw for name, draw in drawn.items() if len(getattr(self, name))}
        return kept | {"priors": lambda: figures.priors(self._priors, self.draws)}


def _spread(draws: np.ndarray) -> dict[str, np.ndarray]:
    quantiles = np.quantile(draws, [*BANDS.values()], axis=0)
    return {
        "mean": draws.mean(0),
        "sd": draws.std(0),
        **dict(zip(BANDS, quantiles, strict=True)),
    }


def _through_time(draws: Mapping[str, np.ndarray], years: range) -> pd.DataFrame:
    parts = [pd.DataFrame({"name": k, "year": years, **_spread(x)}) for k, x in draws.items()]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _overlap(prior: np.ndarray, posterior: np.ndarray) -> float:
    """The area under both densities, over bins that the prior makes equally likely."""
    edges = np.quantile(prior, np.arange(1, _BINS) / _BINS)
    shares = [
        np.bincount(np.searchsorted(edges, x), minlength=_BINS) / len(x) for x in (prior, posterior)
    ]
    return float(np.minimum(*shares).sum())


def _checked(
    name: str, data: DataSet, arguments: Sequence[Any], rng: np.random.Generator
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Posterior predictive checks (Gelman, Meng & Stern 1996), and the predictions by row.

    An estimated sd takes up any misfit in scatter, so residuals that run in streaks are sought too.
    """
    family, defined = FAMILIES[data.family], np.isfinite(arguments).all(axis=(0, 2))
    arguments = [x[defined] for x in arguments]
    replicates, (mean, variance) = family.draw(rng, *arguments), family.moments(*arguments)
    scale: Any = np.log if data.family == "lognormal" else np.asarray
    both = scale(np.stack(np.broadcast_arrays(data.values, replicates)))
    residuals = (both - mean) / np.sqrt(np.maximum(variance, 1e-12))
    measures = {"scatter": np.sum(residuals**2, axis=-1), "runs": np.full((2, 1), np.nan)}
    if data.years is not None and len(np.unique(data.years)) > 3:
        by_year = residuals @ (data.years[:, None] == np.unique(data.years))
        measures["runs"] = np.sum(by_year[..., 1:] * by_year[..., :-1], axis=-1)
    chances = {k: float(np.mean(np.heaviside(x[1] - x[0], 0.5))) for k, x in measures.items()}
    faults = {
        "scatter": "it scatters more than its distribution allows. Look for an outlier, or let its "
        "rates vary under [years]",
        "runs": "it stays above or below the model for years on end. Look for a trend in a rate, "
        "or for data sets that disagree",
    }
    for key, fault in faults.items():
        if chances[key] < _MISFIT:
            warn(f"[observations.{name}] does not fit (chance {chances[key]:.2g}): {fault}.")
    years = np.nan if data.years is None else data.years
    columns = {
        "data_set": name,
        "quantity": data.quantities,
        "year": years,
        "observed": data.values,
    }
    return {"data_set": name, **chances}, pd.DataFrame(columns | _spread(replicates))


def _assumptions(joint: Joint, found: Evaluated) -> list[str]:
    """What the fit approximates, with a warning where that is unsafe."""
    notes = []
    for source in (source for source in joint.model.sources if isinstance(source, Draws)):
        notes.append(
            f"The draws of {listed(source.names)} were smoothed into a prior that keeps their "
            "ranges, their shapes and their rank correlations."
        )
        for name, column in zip(source.names, source.columns, strict=True):
            low, high = np.quantile(column, [0.005, 0.995])
            if low < high and not low < np.median(found.parameters[name]) < high:
                warn(
                    f"the data push {name} to the edge of its draws, and it cannot go beyond them."
                )
    if not joint.by_chance:
        return (
            notes
            + ["Chance fates are left out. For those, write individuals = true."]
            * joint.has_numbers
        )
    sizes = {"the population": sum(x for k, x in found.numbers.items() if k.startswith("stage."))}
    for name in joint.counting:
        if not (data := joint.sets[name]).family.endswith("normal") and hasattr(data, "arguments"):
            sizes[f"the count in {data.source}"] = FAMILIES[data.family].moments(
                *found.predicted[name]
            )[0]
    for what, size in sizes.items():
        if (least := np.median(size, axis=0).min()) < _FEWEST_ANIMALS * (
            2 if what == "the population" else 1
        ):
            warn(
                f"{what} falls to about {least:.2g}, too few for chance fates to be near normal. "
                "Take the intervals, and the numbers in those years, as rough."
            )
    return [
        *notes,
        "Chance fates are taken as normal, with their true variances, in a Kalman filter.",
    ]
