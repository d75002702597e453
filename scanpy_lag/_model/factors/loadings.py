"""Fit each gene's loadings: a regression of its counts on the factors, under a ridge of its own.

A cell's count t is taken to be negative binomial, with the mean λ = e**η of `log_counts.py` and the
variance λ + φ λ². That stands in for the Poisson-lognormal model of `_model/paper.py`, whose
likelihood would need an integral for every count. In η, the log-likelihood has

    the slope      (t - λ) / (1 + φ λ)
    the curvature  λ (1 + φ t) / (1 + φ λ)².

The loadings w have a normal prior of precision α, the ridge. Newton steps (`ridge.py`) alternate
with MacKay's evidence update,

    α = Σ (1 - α var(w)) / Σ w²,

so a gene that follows no factor gets a large ridge. In the end, the loadings are multiplied by the
probability that the gene has any.

Rare cell types share their factors: a few T cells may lie in the same direction as the mast cells.
Loadings would then show the T cells' markers in both, and a dozen zeros are too few to prevent it.
So a gene gets no loadings if they would place much of it in rare cells, some of which lack it.
Its values then follow each cell's own count, as without factors.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..kernels import single
from ..kernels.jit import kernel
from ..kernels.parallel import spans
from ..types import Floats, Ints, Mask
from .cell_groups import CellGroups
from .log_counts import ExpectedLogCounts
from .ridge import RidgeStep, ridge_step

_MAX_STEPS = 8
# φ is this share of σ², or of 1 if σ² is larger. With a φ of 0, which is Poisson regression, one
# burst of counts could decide a gene's loadings.
_DISPERSION_SHARE = 0.5
# The ridge is chosen to favour the loadings, so their log evidence must exceed this to count.
_EVIDENCE_THRESHOLD = 1.0
_MIN_TOTAL = 3.0  # a gene with fewer counts than this gets no loadings
_START_RIDGE, _MIN_RIDGE, _MAX_RIDGE = 1.0, 0.05, 1e5
_FIRST_UPDATES = 4  # of the ridge, before the first step
# A step is shortened if it would raise any cell's η by more than this, or move η by more as a root
# mean square over the cells. Far from the maximum the curvature vanishes, and full steps overshoot.
_MAX_MOVE = 3.0
# A gene is done after a step that moves η by less than the first of these, as a root mean square,
# or gains less than the second in log posterior, unless it raises some η by more than the third.
_SMALL_MOVE, _SMALL_GAIN, _TRUSTED_RISE = 0.05, 2.0, 1.5
# A gene gets no loadings if they put more than this share of its rates in rare cells,
_MAX_RARE_SHARE = 0.2
# and more than this share of that in cells without a count of it,
_MAX_UNSEEN_SHARE = 0.1
# unless this share of all cells has a count. A few odd cells must not decide for a common gene.
_COMMON_GENE = 0.1
_MAX_LOG_RATE = 40  # keeps sums of rates finite in float32
_CELLS_AT_ONCE = 256  # whose rates stay in the cache
_SIMD_WIDTH = 16  # float32 numbers in the widest register


class Loadings(NamedTuple):
    """Each field has a row for each gene."""

    #: With this intercept, the loadings roughly reproduce the gene's total count.
    intercept: Floats
    loadings: Floats
    standard_error: Floats


def fit_loadings(
    counts: sparse.csr_array, expected: ExpectedLogCounts, groups: CellGroups, sigma2: Floats
) -> Loadings:
    """Regress cells × genes of counts on the factors. `sigma2` is from the fit without them."""
    n_genes, size = counts.shape[1], expected.regressors.shape[1]
    total = np.bincount(counts.indices, counts.data, n_genes)
    theta, variance = np.zeros((n_genes, size)), np.zeros((n_genes, size - 1))
    theta[:, 0] = plain_intercept = np.log(np.maximum(total, _MIN_TOTAL) / expected.exposure())
    dispersion = _DISPERSION_SHARE * np.minimum(sigma2, 1)
    ridge, log_evidence = np.full(n_genes, _START_RIDGE), np.zeros(n_genes)

    active = np.flatnonzero(total >= _MIN_TOTAL)
    for n_steps in range(_MAX_STEPS):
        if not active.size:
            break
        gradient, information = _derivatives(counts, expected, groups, active, theta, dispersion)
        if n_steps == 0:
            ridge[active] = _first_ridge(gradient, information[:, 0], groups.second_moments)
        step = ridge_step(gradient, information, theta[active, 1:], ridge[active])
        variance[active], log_evidence[active] = step.variance, step.log_evidence
        loadings = theta[active, 1:] + step.change[:, 1:]
        ridge[active] = _updated_ridge(ridge[active], loadings, step.variance)
        share, is_last = _judge(step, groups)
        theta[active] += share[:, None] * step.change
        active = active[~is_last]

    probability = special.expit(2 * (log_evidence - _EVIDENCE_THRESHOLD))[:, None]
    loadings = theta[:, 1:]
    factors = expected.regressors[:, 1:]
    of_rare_cells = _belongs_to_rare_cells(probability * loadings, counts, factors, groups.is_rare)
    probability[of_rare_cells], theta[of_rare_cells, 0] = 0, plain_intercept[of_rare_cells]
    error = np.sqrt(probability * (variance + (1 - probability) * loadings**2))
    return Loadings(theta[:, 0], probability * loadings, error)


def _belongs_to_rare_cells(
    loadings: Floats, counts: sparse.csr_array, factors: Floats, is_rare: Mask
) -> Mask:
    """Tell which genes' loadings predict much of them in rare cells, not all of which have them."""
    by_factor = loadings.T.astype(np.float32)

    def rates(cells: slice | Mask) -> Floats:
        return np.exp(np.minimum(factors[cells] @ by_factor, _MAX_LOG_RATE))

    total = sum(rates(cells).sum(axis=0) for cells in spans(len(factors), _CELLS_AT_ONCE))
    rare_rates = rates(is_rare)
    in_rare_cells = rare_rates.sum(axis=0)
    unseen = rare_rates.sum(axis=0, where=counts[is_rare].toarray() == 0)
    n_detected = np.bincount(counts.indices, minlength=len(loadings))
    return (
        (in_rare_cells > _MAX_RARE_SHARE * total)
        & (unseen > _MAX_UNSEEN_SHARE * in_rare_cells)
        & (n_detected < _COMMON_GENE * len(factors))
    )


def _judge(step: RidgeStep, groups: CellGroups) -> tuple[Floats, Mask]:
    """Give the share of each gene's step to take, and tell whether the gene is then done."""
    rise = (step.change @ groups.centres.T).max(axis=1)
    move = np.sqrt(np.abs(((step.change @ groups.second_moments) * step.change).sum(axis=1)))
    share = _MAX_MOVE / np.maximum(np.maximum(rise, move), _MAX_MOVE)
    is_small = (move < _SMALL_MOVE) | (step.gain < _SMALL_GAIN)
    return share, is_small & (rise < _TRUSTED_RISE)


def _first_ridge(gradient: Floats, total_curvature: Floats, second_moments: Floats) -> Floats:
    """Choose each gene's ridge from its gradient at loadings of 0.

    There, every gene's curvature is about the factors' covariance times its total curvature. Along
    the principal axes of that covariance the regression is diagonal, so updates cost very little.
    """
    mean = second_moments[0, 1:]
    spread, axes = np.linalg.eigh(second_moments[1:, 1:] - np.outer(mean, mean))
    slope = (gradient[:, 1:] - gradient[:, :1] * mean) @ axes
    curvature = np.outer(total_curvature, np.maximum(spread, 0))
    ridge = np.full(len(gradient), _START_RIDGE)
    for _ in range(_FIRST_UPDATES):
        variance = 1 / (curvature + ridge[:, None])
        ridge = _updated_ridge(ridge, slope * variance, variance)
    return ridge


def _updated_ridge(ridge: Floats, loadings: Floats, variance: Floats) -> Floats:
    """Apply MacKay's update, given the posterior means and variances of the loadings."""
    n_determined = (1 - ridge[:, None] * variance).sum(axis=1)
    squares = np.maximum((loadings**2).sum(axis=1), 1e-30)
    return np.clip(n_determined / squares, _MIN_RIDGE, _MAX_RIDGE)


def _derivatives(
    counts: sparse.csr_array,
    expected: ExpectedLogCounts,
    groups: CellGroups,
    genes: Ints,
    theta: Floats,
    dispersion: Floats,
) -> tuple[Floats, Floats]:
    """Return the gradient of these genes, and the lower triangle of their negative Hessians."""
    # Spare columns fill the last SIMD register. One of them takes the counts of all other genes.
    padded = np.resize(genes, (genes.size // _SIMD_WIDTH + 1) * _SIMD_WIDTH)
    column_of = np.full(len(theta), genes.size, np.uint32)
    column_of[genes] = np.arange(genes.size)
    phi, damping = dispersion[padded].astype(np.float32), np.empty(padded.size, np.float32)

    # The row for the log offset is not needed, but with 30 factors it makes the product faster.
    gradient = np.zeros((expected.columns.shape[1], padded.size))
    curvature = np.zeros((len(groups.mean_products), padded.size), np.float32)
    for rows, eta in expected.select(padded).blocks(theta[padded]):
        block = counts.indptr[rows.start :], counts.indices, counts.data
        _to_slopes(eta, *block, column_of, phi, groups.group[rows], damping, curvature)
        gradient += expected.columns[rows].T @ eta
    information = curvature[:, : genes.size].T @ groups.mean_products
    return np.ascontiguousarray(gradient.T[: genes.size, :-1]), information


@kernel
def _to_slopes(
    eta: Floats,
    indptr: Ints,
    indices: Ints,
    counts: Floats,
    column_of: Ints,
    phi: Floats,
    group: Ints,
    damping: Floats,
    curvature: Floats,
) -> None:
    """Replace each η by the slope there, and add its curvature to that of the cell's group.

    Every entry is first treated as a zero. Both derivatives are linear in the count, so the
    non-zeros then add their part. `damping` is room for one cell's 1 / (1 + φ λ).
    """
    for row in range(len(eta)):
        values, sums = eta[row], curvature[group[row]]
        for j in range(values.size):
            mean = single.exp(values[j])
            own = single.ONE / (single.ONE + phi[j] * mean)
            values[j], damping[j] = -mean * own, own
            sums[j] += mean * own * own
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            k = column_of[np.uint32(indices[at])]
            added = counts[at] * damping[k]
            sums[k] += added * (single.ONE - damping[k])
            values[k] += added
