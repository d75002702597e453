"""Find counts that are wildly high in a single pseudobulk, so that the test can leave them out.

One such count moves the mean of its side by more than it raises the deviance, and so can make a
discovery by itself. For each gene, the suspect is the count that lies furthest above the fit. The
gene is fitted again without it, and the count is wild if both of these hold:

    count > 4 × the most that the new fit expects of it on either side,
    (the fall in the deviance) / v > the 1 - 0.01 / n quantile of F(1, freedom + 3).

Here n is the number of pseudobulks, and v = max(1, (residual + 3) / (freedom + 3)) is the gene's
variance in the new fit. It is taken from the suspect's own side if it is larger there, as it is in
a gene that switches on. The first rule spares a count that only looks like those of the other side:
leaving that out would make a difference between the sides. The second spares genes that vary widely
among all samples.

These fits ignore any pairs, since a pair cannot show which of its two counts is odd. But a paired
count must also be four times its partner's rate, which spares a donor that is high throughout.

In a large study the search goes on among the remaining counts. A second wild count can hide the
first from the second rule, so once a suspect is found wild, so are those before it.

A low count is never wild. It cannot move a mean far, so it makes no discovery.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..types import Floats, Ints, Mask
from .pseudobulks import Pseudobulks
from .regression import BlockDesign, NegativeBinomialFit, Residuals, regress_for_residuals

_LEAST_FOLD = 4.0
_FALSE_ALARMS = 0.01  # the share of well-behaved genes that pass the test of the deviance
_PRIOR_FREEDOM = 3.0
# The other pseudobulks must keep this many degrees of freedom, or they cannot outvote the suspect.
_LEAST_FREEDOM = 1.5
# This is added to the average pseudobulk. Otherwise a gene that only one sample has would be
# fitted exactly, as an infinite fold change.
_ADDED_COUNT = 0.5
_PSEUDOBULKS_PER_WILD_COUNT = 10  # a gene may lose one count, or one in this many
_LEFT_OUT = 1e-12  # the share of its depth that a count keeps when it is left out


class _Suspects(NamedTuple):
    """Counts that are far above what the others predict, at most one for each gene."""

    rows: Ints
    genes: Ints
    #: Whether each also passes the test of the deviance.
    is_significant: Mask


def find_wild_counts(pseudobulks: Pseudobulks, design: BlockDesign, dispersion: float) -> Mask:
    """Tell which counts are wild, as pseudobulks × genes."""
    counts, depth, _ = pseudobulks
    padded = pseudobulks._replace(counts=counts + _ADDED_COUNT * depth / depth.mean(axis=0))
    wild, suspect = np.zeros((2, *counts.shape), bool)
    genes = np.arange(counts.shape[1])
    for _ in range(max(1, len(counts) // _PSEUDOBULKS_PER_WILD_COUNT)):
        remaining = leave_out(padded.select(genes), suspect[:, genes])
        found = _find_suspects(remaining, design, dispersion)
        genes = genes[found.genes]
        if not genes.size:
            break
        suspect[found.rows, genes] = True
        confirmed = genes[found.is_significant]
        wild[:, confirmed] = suspect[:, confirmed]
    return wild


def leave_out(pseudobulks: Pseudobulks, which: Mask) -> Pseudobulks:
    """Give some counts no weight. A count of 0 at next to no depth tells nothing."""
    counts, depth, prior_precision = pseudobulks
    return Pseudobulks(
        np.where(which, 0, counts), np.where(which, _LEFT_OUT * depth, depth), prior_precision
    )


def _find_suspects(pseudobulks: Pseudobulks, design: BlockDesign, dispersion: float) -> _Suspects:
    counts, depth, _ = pseudobulks
    n_rows = design.block.size
    unpaired = BlockDesign(0 * design.block, design.columns) if design.is_paired else design

    def fit(some: Pseudobulks) -> Residuals:
        return regress_for_residuals(
            some.counts, some.depth, unpaired, dispersion, some.prior_precision
        )

    with_all, leverage, _, _ = fit(pseudobulks)
    # Only genes whose deviance is large enough to fall so far need to be fitted again.
    genes = np.flatnonzero(with_all.deviance > special.chdtri(1, _FALSE_ALARMS / n_rows))
    excess = with_all.row_deviance * (counts > with_all.mean)
    rows = (excess / np.maximum(1 - leverage, 1e-6)).argmax(axis=0)[genes]
    is_suspect = np.arange(n_rows)[:, None] == rows
    without = fit(leave_out(pseudobulks.select(genes), is_suspect))

    freedom = without.freedom.sum(axis=0)
    side = design.columns[:, -1]
    on_own_side = side[:, None] == side[rows]
    variance = np.maximum(_variance(without, True), _variance(without, on_own_side))
    fall = np.maximum(with_all.deviance[genes] - without.fit.deviance, 0)
    expected = _most_expected(without.fit, rows, design)
    if design.is_paired:
        partners = rows ^ 1  # the two pseudobulks of a pair are neighbours
        rate_of_partner = counts[partners, genes] / depth[partners, genes]
        expected = np.maximum(expected, rate_of_partner * depth[rows, genes])
    is_high = counts[rows, genes] > _LEAST_FOLD * expected
    is_significant = (
        special.fdtrc(1, freedom + _PRIOR_FREEDOM, fall / variance) < _FALSE_ALARMS / n_rows
    )
    found = is_high & (freedom > _LEAST_FREEDOM)
    return _Suspects(rows[found], genes[found], is_significant[found])


def _variance(fit: Residuals, rows: Mask | bool) -> Floats:
    """Give each gene's v among some rows, which a mask of rows × genes selects."""
    residual, freedom = (rows * fit.squares).sum(axis=0), (rows * fit.freedom).sum(axis=0)
    return np.maximum((residual + _PRIOR_FREEDOM) / (freedom + _PRIOR_FREEDOM), 1)


def _most_expected(fit: NegativeBinomialFit, rows: Ints, design: BlockDesign) -> Floats:
    """Give the mean of each gene's left-out row, if that row were on the gene's higher side."""
    on_own_side = fit.mean[rows, np.arange(rows.size)] / _LEFT_OUT
    to_other_side = np.where(design.columns[rows, -1] == 1, -1, 1) * fit.coefficients[:, -1]
    return on_own_side * np.exp(np.maximum(to_other_side, 0))
