"""Matrices of every structure, and their answers in 120-digit arithmetic or plain NumPy."""

import itertools

import mpmath
import numpy as np

STRUCTURES = ("dense", "sparse", "leslie", "periodic", "reducible", "post_reproductive", "scaled")


def generate(structure, n, seed):
    """A non-negative matrix whose dominant eigenvalue is simple."""
    rng = np.random.default_rng(seed)
    A = rng.uniform(0.05, 1, (n, n))
    cycle = np.roll(np.eye(n), 1, axis=0)
    if structure in ("sparse", "scaled"):
        A *= np.maximum(rng.random((n, n)) < 0.25, cycle)
    if structure == "scaled":
        scale = 10.0 ** rng.uniform(-30, 30, n)
        A *= scale[:, None] / scale[None, :] * 10.0 ** rng.uniform(-20, 20)
    if structure in ("leslie", "post_reproductive"):
        A *= np.eye(n, k=-1) + np.eye(n)[:, :1] * 4
    if structure == "post_reproductive":
        A[0, max(1, n - 3) :] = 0
    if structure == "periodic":
        A *= cycle * 2
    if structure == "reducible":
        group = np.sort(rng.integers(0, 3, n))
        order = rng.permutation(n)
        A = (A * (group[:, None] >= group[None, :]))[np.ix_(order, order)]
    return A


def _eigenpair(M):
    values, left, right = mpmath.eig(M, left=True, right=True)
    k = max(range(M.rows), key=lambda i: values[i].real)
    w = right[:, k] / sum(right[:, k])
    v = left[k, :] / (left[k, :] * w)[0]
    return values[k].real, [x.real for x in w], [x.real for x in v]


def eigenpair(A):
    """Growth rate, stable stage and reproductive value."""
    with mpmath.workdps(120):
        value, w, v = _eigenpair(mpmath.matrix(A.tolist()))
        return float(value), np.array(w, dtype=float), np.array(v, dtype=float)


def second_derivatives(A, k, m):
    """The derivative of the sensitivity matrix with respect to ``A[k, m]``, by differences."""
    with mpmath.workdps(120):
        step, sides = mpmath.mpf(10) ** -25, []
        for sign in (1, -1):
            M = mpmath.matrix(A.tolist())
            M[k, m] += sign * step
            _, w, v = _eigenpair(M)
            sides.append(np.outer(v, w))
        return ((sides[0] - sides[1]) / (2 * step)).astype(float)


def radius(A):
    return np.abs(np.linalg.eigvals(A)).max()


def sensitivity(A):
    values, right = np.linalg.eig(A)
    k = values.real.argmax()
    return np.outer(np.linalg.inv(right)[k], right[:, k]).real


def classical_ltre(reference, treatment):
    """Each entry's difference, times its sensitivity midway between the two matrices."""
    return (treatment - reference) * sensitivity((reference + treatment) / 2)


def random_ltre(matrices):
    """Covariances of entries (over n, by columns), times their sensitivities at the mean."""
    slopes = sensitivity(np.mean(matrices, axis=0)).ravel("F")
    return np.cov([A.ravel("F") for A in matrices], rowvar=False, ddof=0) * np.outer(slopes, slopes)


def exact_ltre(matrices, baseline, order=None):
    """The effect of each set of entries, less those of its subsets. They count from 1, by columns.

    An effect is on the difference between two matrices, or with no `baseline` on the variance.
    Entries outside the set are held at the first matrix ("reference"), or else at the mean.
    """
    matrices, terms = np.array(matrices, float), {}
    held = matrices[0] if baseline == "reference" else matrices.mean(axis=0)
    index = np.arange(1, held.size + 1).reshape(held.shape, order="F")
    varying = sorted(index[np.ptp(matrices, axis=0) > 0].tolist())
    for size in range(1, (order or len(varying)) + 1):
        for term in itertools.combinations(varying, size):
            rates = [radius(np.where(np.isin(index, term), A, held)) for A in matrices]
            subsets = (x for n in range(1, size) for x in itertools.combinations(term, n))
            effect = rates[1] - rates[0] if baseline else np.var(rates)
            terms[term] = effect - sum(terms[subset] for subset in subsets)
    return terms


def transition(index, size):
    """The name of an entry that R counts from 1, column by column."""
    return f"stage {(index - 1) // size + 1} -> stage {(index - 1) % size + 1}"


def tuljapurkar(matrices, chances=None):
    """The logarithm of the small-noise growth rate, in independent years."""
    mean = np.average(matrices, axis=0, weights=chances)
    changes = [np.sum((A - mean) * sensitivity(mean)) / radius(mean) for A in matrices]
    return np.log(radius(mean)) - np.average(np.square(changes), weights=chances) / 2


def relative_sizes(A, steps):
    """By step and starting stage, one animal's descendants over those of a stable population."""
    standard = np.array(A, float) / radius(A)
    return np.array([np.linalg.matrix_power(standard, t).sum(axis=0) for t in steps])
