"""Test one side of a comparison against the other, within samples, between them, or both.

Paired and unpaired samples are tested apart. If part k gives a gene the normal score z[k] and the
log fold change β[k], and holds the share s[k] of the precision of those fold changes, then

    score = Σ √s[k] z[k],    log fold change = Σ s[k] β[k].
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..kernels.parallel import map_in_threads, one_blas_thread, spans
from ..types import Floats, Ints
from .composition import change_of_unchanged_genes, composition_factors
from .moderation import GeneVariances
from .pseudobulks import DesignPart, Pseudobulks, fit_dispersions, merge_libraries
from .regression import BlockDesign, regress
from .sums import BinnedCounts

_TILE_ENTRIES = 2**18  # genes are handled in tiles, whose arrays have about this many entries
_PRIOR_COUNT = 0.125  # added to the average pseudobulk so that fold changes are finite, as in edgeR
# The dispersions that all genes share are fitted to this many of the most abundant ones.
_ABUNDANT_GENES = 400


class Contrast(NamedTuple):
    """The result of the test, with an entry for each gene."""

    #: The signed normal score of the two-sided p-value.
    score: Floats
    log2_fold_change: Floats
    #: The fold change's 95% interval reaches 1.96 of these to each side.
    standard_error: Floats


class _FullFit(NamedTuple):
    """The model with an effect of the side. Each field has an entry for each gene."""

    effect: Floats
    effect_variance: Floats
    deviance: Floats
    residual: Floats
    freedom: Floats


class _ShiftedFit(NamedTuple):
    """The fits that are made once the fold changes have been centred."""

    null_deviance: Floats
    #: The log fold change to report, and its variance.
    change: Floats
    change_variance: Floats


class _PartResult(NamedTuple):
    """The test of the paired or the unpaired samples. A gene without counts has zeros."""

    score: Floats
    change: Floats
    standard_error: Floats
    precision: Floats


Fit = TypeVar("Fit", _FullFit, _ShiftedFit)


def contrast(
    bins: BinnedCounts,
    library_of_bin: Ints,
    side: Ints,
    parts: Sequence[DesignPart],
    *,
    correct_composition: bool,
    n_jobs: int,
) -> Contrast:
    """Test every gene.

    `side` is 1 for each library of the tested group, and 0 for those of its reference. Without
    `correct_composition`, the fold changes are relative to the depths as they are.
    """
    tiles = spans(bins.counts.shape[1], max(256, 16 * _TILE_ENTRIES // library_of_bin.size))
    weigh = partial(bins.weighted_sums, library_of_bin)
    pieces = map_in_threads(weigh, tiles, n_jobs=n_jobs, label="Weighing")
    counts, depth = map(np.hstack, zip(*pieces, strict=True))
    if correct_composition:
        depth *= composition_factors(counts, depth, side)[:, None]
    test = partial(_test_part, centre=correct_composition, n_jobs=n_jobs)
    with one_blas_thread:
        results = [test(counts[part.libraries], depth[part.libraries], part) for part in parts]
    score, change, error, precision = np.swapaxes(results, 0, 1)
    share = (precision + 1e-30) / (precision + 1e-30).sum(axis=0)
    return Contrast(
        score=(np.sqrt(share) * score).sum(axis=0),
        log2_fold_change=(share * change).sum(axis=0) / np.log(2),
        standard_error=np.linalg.norm(share * error, axis=0) / np.log(2),
    )


def _test_part(
    counts: Floats, depth: Floats, part: DesignPart, *, centre: bool, n_jobs: int
) -> _PartResult:
    result, abundance = _PartResult(*np.zeros((4, counts.shape[1]))), counts.sum(axis=0)
    expressed = np.flatnonzero(abundance > 0)
    if not expressed.size:
        return result
    abundant = expressed[np.argsort(-abundance[expressed], kind="stable")[:_ABUNDANT_GENES]]
    dispersions = fit_dispersions(counts[:, abundant], depth[:, abundant], part)
    design = part.of_pseudobulks

    def fit_all_genes(fit: Callable[[Pseudobulks, BlockDesign, float], Fit]) -> Fit:
        def fit_tile(tile: slice) -> Fit:
            libraries = counts.take(expressed[tile], axis=1), depth.take(expressed[tile], axis=1)
            pseudobulks = merge_libraries(*libraries, part, dispersions.of_libraries)
            return fit(pseudobulks, design, dispersions.of_pseudobulks)

        entries_per_gene = len(counts) * design.columns.shape[1]
        tiles = spans(expressed.size, max(16, _TILE_ENTRIES // entries_per_gene))
        fits = list(map_in_threads(fit_tile, tiles, n_jobs=n_jobs, label="Testing"))
        return fits[0]._make(np.hstack(field) for field in zip(*fits, strict=True))

    # Scaling one side's depths moves the full model's effect and nothing else. So that model is
    # fitted once, before the shift is known.
    full = fit_all_genes(_fit_full_model)
    variances = GeneVariances.fit(full.residual, full.freedom, abundance[expressed])
    variance, shift = variances.typical(), 0.0
    if centre:
        measured = abundance[expressed] >= design.block.size  # a count for each pseudobulk
        effect_variance = variance * full.effect_variance
        shift = change_of_unchanged_genes(full.effect[measured], effect_variance[measured])

    shifted = fit_all_genes(partial(_fit_with_shift, shift=shift))
    score = variances.score(np.maximum(shifted.null_deviance - full.deviance, 0))
    result.score[expressed] = np.sign(shifted.change) * score
    result.change[expressed] = shifted.change
    result.standard_error[expressed] = np.sqrt(variances.for_intervals() * shifted.change_variance)
    result.precision[expressed] = 1 / (variance * shifted.change_variance)
    return result


def _fit_full_model(pseudobulks: Pseudobulks, design: BlockDesign, dispersion: float) -> _FullFit:
    counts, depth, prior_precision = pseudobulks
    fit = regress(counts, depth, design, dispersion, prior_precision)
    effect, effect_variance = fit.coefficients[:, -1], fit.covariance[:, -1, -1]
    return _FullFit(effect, effect_variance, fit.deviance, fit.residual, fit.freedom)


def _fit_with_shift(
    pseudobulks: Pseudobulks, design: BlockDesign, dispersion: float, *, shift: float
) -> _ShiftedFit:
    """Multiply the depths of the tested side by exp(`shift`), and fit again."""
    counts, depth, prior_precision = pseudobulks
    depth = depth * np.exp(shift * design.columns[:, -1:])
    null_precision = None if prior_precision is None else prior_precision[:, :-1, :-1]
    null = regress(counts, depth, design.without_last_column(), dispersion, null_precision)
    with_prior_count = counts + _PRIOR_COUNT * depth / depth.mean(axis=0)
    fit = regress(with_prior_count, depth, design, dispersion, prior_precision)
    return _ShiftedFit(null.deviance, fit.coefficients[:, -1], fit.covariance[:, -1, -1])
