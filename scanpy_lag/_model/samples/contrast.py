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
from .moderation import Z_95, GeneDispersions
from .outliers import find_wild_counts, leave_out
from .profiles import FullProfile, NullProfile, full_profile, null_profile
from .pseudobulks import DesignPart, Pseudobulks, fit_dispersions, merge_libraries
from .regression import BlockDesign, information_at, regress
from .sums import BinnedCounts

_TILE_ENTRIES = 2**16  # genes are handled in tiles, whose arrays have about this many entries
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


class _PartResult(NamedTuple):
    """The test of the paired or the unpaired samples. A gene without counts has zeros."""

    score: Floats
    change: Floats
    standard_error: Floats
    precision: Floats


Profile = TypeVar("Profile", FullProfile, NullProfile)
Result = TypeVar("Result")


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
    tiles = spans(bins.counts.shape[1], max(256, 64 * _TILE_ENTRIES // library_of_bin.size))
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
                counts[rows],
                depth[rows],
                bins.dispersion,
                part,
                centre=correct_composition,
                n_jobs=n_jobs,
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
    counts: Floats,
    depth: Floats,
    among_cells: Floats,
    part: DesignPart,
    *,
    centre: bool,
    n_jobs: int,
) -> tuple[_PartResult, Mask]:
    """`among_cells` is each gene's φ. Also tell which counts were wild, as pseudobulks × genes."""
    design, abundance = part.of_pseudobulks, counts.sum(axis=0)
    result = _PartResult(*np.zeros((4, abundance.size)))
    wild = np.zeros((design.block.size, abundance.size), bool)
    expressed = np.flatnonzero(abundance > 0)
    if not expressed.size:
        return result, wild
    abundant = expressed[np.argsort(-abundance[expressed], kind="stable")[:_ABUNDANT_GENES]]
    common = fit_dispersions(counts[:, abundant], depth[:, abundant], part)

    def in_tiles(
        function: Callable[..., Result], *per_gene: Floats, shift: float = 0.0
    ) -> list[Result]:
        """Call `function` on the pseudobulks of each tile of genes, and its part of `per_gene`.

        The depths of the tested side are multiplied by exp(`shift`).
        """

        def of_tile(tile: slice) -> Result:
            genes = expressed[tile]
            libraries = counts.take(genes, axis=1), depth.take(genes, axis=1)
            merged = merge_libraries(*libraries, part, common.of_libraries)
            shifted = merged._replace(depth=merged.depth * np.exp(shift * design.columns[:, -1:]))
            pseudobulks = leave_out(shifted, wild[:, genes])
            return function(pseudobulks, design, *(values[tile] for values in per_gene))

        entries_per_gene = len(counts) * design.columns.shape[1]
        tiles = spans(expressed.size, max(16, _TILE_ENTRIES // entries_per_gene))
        return list(map_in_threads(of_tile, tiles, n_jobs=n_jobs, label="Testing"))

    wild[:, expressed] = np.hstack(
        in_tiles(partial(find_wild_counts, dispersion=common.of_pseudobulks))
    )

    # Scaling one side's depths moves the full model's effect and nothing else. So that model is
    # fitted before the shift is known.
    full = _join(in_tiles(full_profile))
    dispersions = GeneDispersions.fit(
        full, design.block.size, abundance[expressed], among_cells[expressed]
    )
    shift = 0.0
    if centre:
        measured = is_measured_on_both_sides(counts, depth, part.side_of_libraries)[expressed]
        effect = dispersions.average(full.effect)
        variance = np.exp(dispersions.average(np.log(full.effect_variance)))
        shift = change_of_unchanged_genes(effect[measured], variance[measured])

    null = _join(in_tiles(null_profile, shift=shift))
    score = dispersions.score(np.maximum(null.deviance - full.deviance, 0), null.most_ratio)
    change, error = np.hstack(in_tiles(_fold_change, dispersions.typical(), shift=shift))
    error *= dispersions.widening(null.effect_variance)
    # An interval must hold zero if the test says so, as it may where the ratio was bounded.
    error = np.where(score < Z_95, np.maximum(error, np.abs(change) / Z_95), error)
    result.score[expressed] = np.sign(change) * score
    result.change[expressed] = change
    result.standard_error[expressed] = error
    result.precision[expressed] = np.exp(-dispersions.average(np.log(null.effect_variance)))
    return result, wild


def _join(tiles: list[Profile]) -> Profile:
    """Put the fits of consecutive tiles of genes together."""
    return type(tiles[0])(*(np.hstack(field) for field in zip(*tiles, strict=True)))


def _fold_change(pseudobulks: Pseudobulks, design: BlockDesign, dispersion: Floats) -> Floats:
    """Give the log fold changes to report and their standard errors, as two rows."""
    counts, depth, prior_precision = pseudobulks
    with_prior_count = counts + _PRIOR_COUNT * depth / depth.mean(axis=0)
    fit = regress(with_prior_count, depth, design, dispersion, prior_precision)
    covariance = information_at(fit.mean, design, dispersion, prior_precision).covariance
    return np.array([fit.coefficients[:, -1], np.sqrt(covariance[:, -1, -1])])
