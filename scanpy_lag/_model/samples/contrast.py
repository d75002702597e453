"""Test one side of a comparison against the other, within samples, between them, or both.

Paired and unpaired samples are tested apart. If part k gives a gene the normal score z[k] and the
log fold change β[k], and holds the share s[k] of the precision of those fold changes, then

    score = Σ √s[k] z[k],    log fold change = Σ s[k] β[k].

The precisions are those at the null model's means. At the fitted means, a few stray counts would
decide the shares of a gene that switches on.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..kernels.parallel import map_in_threads, one_blas_thread, spans
from ..types import Floats, Ints, Mask
from .composition import change_of_unchanged_genes, composition_factors, is_measured_on_both_sides
from .moderation import GeneVariances
from .null_residuals import RowResiduals, null_residual
from .outliers import find_wild_counts, leave_out
from .pseudobulks import DesignPart, Pseudobulks, fit_dispersions, merge_libraries
from .regression import BlockDesign, freedom_and_covariance_at, regress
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
    #: Libraries × genes: whether a count was left out, as a part of a wild pseudobulk.
    discounted: Mask


class _FullFit(NamedTuple):
    """The model with an effect of the side. Genes are the last axis of every field."""

    effect: Floats
    effect_variance: Floats
    deviance: Floats
    #: Pseudobulks × genes.
    mean: Floats
    residual: Floats
    freedom: Floats


class _ShiftedFit(NamedTuple):
    """The fits that are made once the fold changes have been centred."""

    null_deviance: Floats
    #: The full model's residual, freedom and variance of the effect, if the gene did not change.
    null_residual: Floats
    null_freedom: Floats
    null_variance: Floats
    #: The log fold change to report, and its variance.
    change: Floats
    change_variance: Floats


class _PartResult(NamedTuple):
    """The test of the paired or the unpaired samples. A gene without counts has zeros."""

    score: Floats
    change: Floats
    standard_error: Floats
    precision: Floats


Result = TypeVar("Result")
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
    results, discounted = [], np.zeros(counts.shape, bool)
    with one_blas_thread:
        for part in parts:
            rows = part.libraries
            result, wild = _test_part(
                counts[rows], depth[rows], part, centre=correct_composition, n_jobs=n_jobs
            )
            results.append(result)
            discounted[rows] = wild[part.of_libraries.block]
    score, change, error, precision = np.swapaxes(results, 0, 1)
    share = (precision + 1e-30) / (precision + 1e-30).sum(axis=0)
    return Contrast(
        score=(np.sqrt(share) * score).sum(axis=0),
        log2_fold_change=(share * change).sum(axis=0) / np.log(2),
        standard_error=np.linalg.norm(share * error, axis=0) / np.log(2),
        discounted=discounted,
    )


def _test_part(
    counts: Floats, depth: Floats, part: DesignPart, *, centre: bool, n_jobs: int
) -> tuple[_PartResult, Mask]:
    """Also tell which counts were left out as wild, as pseudobulks × genes."""
    design, abundance = part.of_pseudobulks, counts.sum(axis=0)
    result = _PartResult(*np.zeros((4, abundance.size)))
    wild = np.zeros((design.block.size, abundance.size), bool)
    expressed = np.flatnonzero(abundance > 0)
    if not expressed.size:
        return result, wild
    abundant = expressed[np.argsort(-abundance[expressed], kind="stable")[:_ABUNDANT_GENES]]
    dispersions = fit_dispersions(counts[:, abundant], depth[:, abundant], part)

    def in_tiles(function: Callable[..., Result], *tables: Floats) -> list[Result]:
        """Call `function` on the pseudobulks of each tile of genes, and its part of `tables`."""

        def of_tile(tile: slice) -> Result:
            genes = expressed[tile]
            libraries = counts.take(genes, axis=1), depth.take(genes, axis=1)
            merged = merge_libraries(*libraries, part, dispersions.of_libraries)
            pseudobulks = leave_out(merged, wild[:, genes])
            parts_of_tables = (table[:, tile] for table in tables)
            return function(pseudobulks, design, dispersions.of_pseudobulks, *parts_of_tables)

        entries_per_gene = len(counts) * design.columns.shape[1]
        tiles = spans(expressed.size, max(16, _TILE_ENTRIES // entries_per_gene))
        return list(map_in_threads(of_tile, tiles, n_jobs=n_jobs, label="Testing"))

    wild[:, expressed] = np.hstack(in_tiles(find_wild_counts))

    # Scaling one side's depths moves the full model's effect and nothing else. So that model is
    # fitted once, before the shift is known.
    full = _join(in_tiles(_fit_full_model))
    residual, freedom = full.residual.sum(axis=0), full.freedom.sum(axis=0)
    variances = GeneVariances.fit(residual, freedom, abundance[expressed])
    shift = 0.0
    if centre:
        measured = is_measured_on_both_sides(counts, depth, part.side_of_libraries)[expressed]
        effect_variance = variances.typical() * full.effect_variance
        shift = change_of_unchanged_genes(full.effect[measured], effect_variance[measured])

    fit_with_shift = partial(_fit_with_shift, shift=shift)
    shifted = _join(in_tiles(fit_with_shift, full.mean, full.residual, full.freedom))
    variances = variances.given(shifted.null_residual, shifted.null_freedom)
    score = variances.score(np.maximum(shifted.null_deviance - full.deviance, 0))
    result.score[expressed] = np.sign(shifted.change) * score
    result.change[expressed] = shifted.change
    result.standard_error[expressed] = np.sqrt(variances.for_intervals() * shifted.change_variance)
    result.precision[expressed] = 1 / (variances.typical() * shifted.null_variance)
    return result, wild


def _join(tiles: list[Fit]) -> Fit:
    """Put the fits of consecutive tiles of genes together."""
    return type(tiles[0])(*(np.hstack(field) for field in zip(*tiles, strict=True)))


def _fit_full_model(pseudobulks: Pseudobulks, design: BlockDesign, dispersion: float) -> _FullFit:
    counts, depth, prior_precision = pseudobulks
    fit = regress(counts, depth, design, dispersion, prior_precision)
    return _FullFit(
        effect=fit.coefficients[:, -1],
        effect_variance=fit.covariance[:, -1, -1],
        deviance=fit.deviance,
        mean=fit.mean,
        residual=fit.row_residual,
        freedom=fit.row_freedom,
    )


def _fit_with_shift(
    pseudobulks: Pseudobulks,
    design: BlockDesign,
    dispersion: float,
    *full_rows: Floats,
    shift: float,
) -> _ShiftedFit:
    """Multiply the depths of the tested side by exp(`shift`), and fit again.

    `full_rows` are the fields of the full model's `RowResiduals`.
    """
    counts, depth, prior_precision = pseudobulks
    depth = depth * np.exp(shift * design.columns[:, -1:])
    null_precision = None if prior_precision is None else prior_precision[:, :-1, :-1]
    null = regress(counts, depth, design.without_last_column(), dispersion, null_precision)
    null_freedom, null_covariance = freedom_and_covariance_at(
        null.mean, design, dispersion, prior_precision
    )
    with_prior_count = counts + _PRIOR_COUNT * depth / depth.mean(axis=0)
    fit = regress(with_prior_count, depth, design, dispersion, prior_precision)
    return _ShiftedFit(
        null_deviance=null.deviance,
        null_residual=null_residual(RowResiduals(*full_rows), null.mean, null_freedom),
        null_freedom=null_freedom,
        null_variance=null_covariance[:, -1, -1],
        change=fit.coefficients[:, -1],
        change_variance=fit.covariance[:, -1, -1],
    )
