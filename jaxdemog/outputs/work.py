"""Roughly how many values a row computes, which decides how many rows are taken at once."""

from jaxdemog.outputs.blocks import Form
from jaxdemog.outputs.dynamics import year_of
from jaxdemog.outputs.sparse.block import SparseBlock
from jaxdemog.outputs.sparse.tracing import work_in
from jaxdemog.outputs.table import MATRICES, TABLE
from jaxdemog.outputs.terms import GROWTH_RATE, Applied, Joined, Quantity, Searched, Slopes, within


def work_of(form: Form) -> tuple[int, int]:
    """By the fastest solver that the life cycle allows, and by the general one."""
    n, dense = 0, 0
    if form.life_cycle is not None:
        n = form.life_cycle.jaxpr.out_avals[0].shape[0]
        dense = work_in(form.life_cycle.jaxpr.jaxpr) + 10 * n * n
    fast = form.pattern.fast_work or dense if form.pattern else dense
    extra, passes, needs_dense = len(form.varying) * (not n), 1 + 2 * len(form.stepped), False
    for term in set(within(Joined(form.terms))):
        if isinstance(term, Applied):
            extra += work_in(term.trace.jaxpr.jaxpr)
        elif isinstance(term, Quantity):
            extra += len(term.arcs) if term.arcs else n if term.name in _BY_STAGE else 1
            needs_dense |= _needs_matrices(term.name)
        elif isinstance(term, Slopes):
            extra += len(term.names)
            if term.of != GROWTH_RATE:
                passes += 2 * (len(term.names) if isinstance(term.of, Joined) else 1)
        elif isinstance(term, Searched):
            passes *= 2
    for course in filter(None, (form.course, form.uncrowded)):
        settings = course.settings
        extra += passes * settings.trajectories * settings.horizon * year_of(course.year).work
    if needs_dense and form.pattern:
        fast += dense
    return passes * fast + extra, passes * dense + extra


_BY_STAGE = [name for name, entry in TABLE.items() if entry.axis]


def _needs_matrices(name: str) -> bool:
    if name not in TABLE or hasattr(SparseBlock, name):
        return name in (*MATRICES, "stability")
    return any(map(_needs_matrices, TABLE[name].needs))
