"""Life table response experiments: which transitions made growth rates differ, or vary."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.analysis.matrices import inputs
from jaxdemog.analysis.matrices.derivatives import transitions
from jaxdemog.core.errors import InputError, listed, one_of, whole_number
from jaxdemog.core.precision import in_float64
from jaxdemog.io.options import ReadOptions
from jaxdemog.matrix.ltre import fixed_contributions, growth_with, random_contributions
from jaxdemog.report.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TERMS = 200_000

_MOST_WORK = 2 * 10**10  # growth rates times the cube of the number of stages
_ALL_ORDERS_UP_TO = 10  # transitions
_ENTRIES_AT_ONCE = 2**14
_TERMS_SHOWN = 20
_POORLY_EXPLAINED, _ROUNDING = 0.1, 1e-12

Term = tuple[int, ...]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Ltre(Result):
    """What `ltre` finds.

    Attributes:
        method, growth_rates: the method that was used, and each matrix's growth rate.
        observed: each treatment's growth rate less the reference's or, in a random design, the
            one entry "variance".
        contributions: a row for each term, largest first, with a column for each of `observed`.
            A term is a transition, or several joined by " & " for their interaction or covariance.
        by_transition: the same, with each joint term shared equally among its transitions.
    """

    design: str
    method: str
    growth_rates: pd.Series
    observed: pd.Series
    contributions: pd.DataFrame
    by_transition: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def unexplained(self) -> pd.Series:
        """What the contributions leave of `observed`: curvature, or higher interactions."""
        return self.observed - self.contributions.sum()

    def _title(self) -> str:
        return f"Life table response experiment: {self.design} design, {self.method} method"

    def _finding(self) -> str:
        which = self.observed.abs().idxmax() if self.observed.notna().any() else None
        if which is None or not (parts := self.by_transition[which].abs()).max() > 0:
            return ""
        name, observed = parts.idxmax(), self.observed[which]
        whole = (
            f"The growth rate of {which!r} differs by {observed:+.3g}"
            if self.design == "fixed"
            else f"Growth rate has a variance of {observed:.3g}"
        )
        return f"{whole}, and {name} contributes most: {self.by_transition[which][name]:+.3g}."

    def _notes(self) -> Sequence[str]:
        if self.design == "fixed":
            what = f"each difference in growth rate from {self.growth_rates.index[0]!r}"
        else:
            what = f"the variance of growth rate among {len(self.growth_rates):,} matrices"
        notes = [f"Contributions are to {what}."]
        left = self.unexplained.abs() > _POORLY_EXPLAINED * self.observed.abs() + _ROUNDING
        if left.any():
            remedy = "The exact method" if self.method == "classical" else "A higher max_order"
            notes.append(
                f"They miss the observed value by more than {100 * _POORLY_EXPLAINED:g} % for "
                f"{listed(map(repr, left.index[left]))}. {remedy} accounts for more."
            )
        return [*notes, *self.notes]

    def _tables(self) -> dict[str, pd.DataFrame]:
        totals = {"observed": self.observed, "explained": self.contributions.sum()}
        tables = {
            "Growth rates": self.growth_rates.to_frame(),
            "Totals": pd.DataFrame(totals | {"unexplained": self.unexplained}),
        }
        if len(self.contributions) == len(self.by_transition):
            return tables | {"By transition": self.by_transition}
        return tables | {
            "By transition (joint terms shared equally)": self.by_transition,
            "Largest terms": self.contributions.head(_TERMS_SHOWN),
        }

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"contributions": self.contributions}

    def _json(self) -> Mapping[str, Any]:
        names = ("growth_rates", "observed", "unexplained", "contributions", "by_transition")
        tables = {name: getattr(self, name).to_dict() for name in names}
        return {"design": self.design, "method": self.method, **tables, "notes": self.notes}

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.analysis.matrices import dynamics_figures as dynamics

        if self.contributions.empty:
            return {}
        return {"contributions": lambda: dynamics.contributions(self.by_transition, self.design)}


@in_float64
def ltre(
    matrices: Any,
    *,
    design: str = "fixed",
    method: str = "classical",
    baseline: str | None = None,
    max_order: int | None = None,
    stages: Sequence[str] | None = None,
    read: ReadOptions | None = None,
) -> Ltre:
    """Attribute differences in growth rate among matrices to their transitions.

    Args:
        matrices: a list or mapping of matrices with the same stages.
        design: "fixed" compares each matrix with the first. "random" explains the variance of
            growth rate among them all, dividing by their number.
        method: "classical" is linear in the sensitivities of the mean matrix. "exact" recomputes
            growth rate with each set of transitions varying, and so finds their interactions.
        baseline: where an exact fixed design holds the other transitions: at the "reference"
            (the default, for a control and a treatment) or at the "mean" (for two of a kind).
        max_order: the most transitions in one exact term. By default all of them if no more than
            10 differ, and otherwise 2.

    >>> result = ltre({"before": [[0, 2], [0.5, 0]], "after": [[0, 8], [0.5, 0]]}, method="exact")
    >>> result.contributions.round(6).to_dict()
    {'after': {'stage 2 -> stage 1': 1.0}}
    """
    one_of("design", design, ("fixed", "random"))
    exact = one_of("method", method, ("classical", "exact")) == "exact"
    if max_order is not None and not exact:
        raise InputError("max_order applies only to the exact method.")
    if baseline is not None and not (exact and design == "fixed"):
        raise InputError("baseline applies only to the exact method in a fixed design.")
    baseline = one_of(
        "baseline", "reference" if baseline is None else baseline, ("reference", "mean")
    )
    stack = inputs.stacked(matrices, stages, read)
    A, notes = stack.matrices, list(stack.notes)
    if len(A) < 2:
        raise InputError("an LTRE compares matrices, so it needs at least two.")

    rows, columns, names = transitions((A[0] != A).any(axis=0), stack.stages)
    if exact:
        default = len(names) if len(names) <= _ALL_ORDERS_UP_TO else 2
        order = default if max_order is None else whole_number("max_order", max_order, 1, 10**6)
        terms = _terms(len(names), order, A)
        values = _exact(A, rows, columns, terms, design, baseline)
        if order < len(names):
            notes.append(f"Interactions of more than {order} transitions are left unexplained.")
    else:
        terms = _terms(len(names), 1 if design == "fixed" else 2, A[:1, :1, :1])
        values = _classical(A, rows, columns, terms, design)
    if not names:
        notes.append("The matrices are identical.")

    rates = _growth_rates(A, A, rows, columns, [()])[0]
    observed = rates[1:] - rates[0] if design == "fixed" else rates.var(keepdims=True)
    headings = list(stack.names[1:]) if design == "fixed" else ["variance"]
    shared = np.zeros((len(names), len(headings)))
    for term, value in zip(terms, values, strict=True):
        shared[list(term)] += value / len(term)
    labels = [" & ".join(names[entry] for entry in term) for term in terms]
    return Ltre(
        design,
        method,
        pd.Series(rates, pd.Index(stack.names, name="matrix"), name="growth_rate"),
        pd.Series(observed, headings),
        _largest_first(values, pd.Index(labels, name="term"), headings),
        _largest_first(shared, pd.Index(names, name="transition"), headings),
        tuple(notes),
    )._assuming(stack.assumed)


def _largest_first(values: np.ndarray, index: pd.Index, columns: list[str]) -> pd.DataFrame:
    order = np.argsort(-np.abs(values).max(axis=1), kind="stable")
    return pd.DataFrame(values, index, columns).iloc[order]


def _terms(count: int, order: int, solved: np.ndarray) -> list[Term]:
    """Every set of up to `order` transitions, if solving `solved` for each is within the limits."""
    sizes = range(1, min(order, count) + 1)
    most = min(MOST_TERMS, _MOST_WORK // (len(solved) * solved.shape[-1] ** 3))
    if any(total > most for total in itertools.accumulate(math.comb(count, k) for k in sizes)):
        raise InputError(
            f"{count:,} transitions differ, which to order {order} makes more than the limit of "
            f"{most:,} terms for these matrices. Use the exact method with a lower max_order."
        )
    return [term for size in sizes for term in itertools.combinations(range(count), size)]


def _classical(
    A: np.ndarray, rows: np.ndarray, columns: np.ndarray, terms: list[Term], design: str
) -> np.ndarray:
    if design == "fixed":
        values = np.asarray(fixed_contributions(A[:1], A[1:]))[:, rows, columns].T
    else:
        pairs = np.asarray(random_contributions(A, rows, columns))
        # A covariance stands on both sides of the diagonal.
        values = np.array([len(term) * pairs[term[0], term[-1]] for term in terms])[:, None]
    if np.isnan(values).any():
        raise InputError(
            "the mean matrix has a growth rate of zero, or groups of stages that tie, so it has no "
            "sensitivities. The exact method needs none."
        )
    return values


def _exact(
    A: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    terms: list[Term],
    design: str,
    baseline: str,
) -> np.ndarray:
    sets: list[Term] = [(), *terms]
    if design == "random":
        rates = _growth_rates(A.mean(axis=0), A, rows, columns, sets)
        responses = rates.var(axis=1, keepdims=True)
    elif baseline == "reference":
        rates = _growth_rates(A[0], A[1:], rows, columns, sets)
        responses = rates - rates[0]
    else:
        midway = (A[0] + A[1:]) / 2
        treated, untreated = (_growth_rates(midway, x, rows, columns, sets) for x in (A[1:], A[0]))
        responses = treated - untreated
    # A term is its set's response less its subsets' terms: a difference along each transition.
    position = {term: index for index, term in enumerate(sets)}
    steps: list[list[tuple[int, int]]] = [[] for _ in rows]
    for term in terms:
        for at, entry in enumerate(term):
            steps[entry].append((position[term], position[term[:at] + term[at + 1 :]]))
    for pairs in steps:
        with_entry, without = np.transpose(pairs)
        responses[with_entry] -= responses[without]
    return np.asarray(responses[1:])


def _growth_rates(
    baselines: np.ndarray, A: np.ndarray, rows: np.ndarray, columns: np.ndarray, sets: list[Term]
) -> np.ndarray:
    """For each set and matrix, the growth rate with only that set's entries off the baseline."""
    baselines, A = np.broadcast_arrays(baselines, A)
    rates = np.empty((len(sets), len(A)))
    count = max(_ENTRIES_AT_ONCE // A[0].size, 1)
    for start in range(0, rates.size, count):
        # The last chunk repeats its last case, so that every chunk has the one compiled shape.
        cases = np.minimum(np.arange(start, start + count), rates.size - 1)
        which_set, which = np.divmod(cases, len(A))
        freed = np.zeros((count, *A[0].shape), dtype=bool)
        for slot, index in enumerate(which_set):
            entries = list(sets[index])
            freed[slot, rows[entries], columns[entries]] = True
        rates.flat[cases] = growth_with(baselines[which], A[which], freed)
    return rates
