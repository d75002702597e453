"""The design of one comparison: which samples are paired, and which covariates can be fitted.

A comparison has two sides: 1 is the tested group, and 0 is its reference. The cells of one sample
on one side make a pseudobulk. A sample with a pseudobulk on both sides is paired.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._messages import RefusalError, listing
from ..._model.samples.pseudobulks import DesignPart
from ..._model.samples.regression import BlockDesign
from ..._model.types import Floats, Ints, Mask
from .libraries import Libraries

# A sample's cells on one side are strays, and make no pair, if their depth is below this share of
# the mean of that side's samples. They are probably doublets or mislabelled.
_STRAY_SHARE = 0.02


class DesignError(RefusalError):
    """The samples of one comparison allow no test. Those of another may."""


@dataclass(frozen=True)
class SampleDesign:
    #: Libraries × sides: the row in which those cells are summed, or -1 if they are not used.
    row: Ints
    #: The parts "paired" and "unpaired", or one of them.
    parts: dict[str, DesignPart]

    @property
    def name(self) -> str:
        return "mixed" if len(self.parts) > 1 else next(iter(self.parts))


class _Rows(NamedTuple):
    """One entry for each library on each side that it is on, in order of sample and side."""

    number: Ints
    library: Ints
    sample: Ints
    side: Ints
    depth: Floats

    def select(self, which: Mask | Ints) -> "_Rows":
        return _Rows._make(field[which] for field in self)


def choose_design(depth: Floats, libraries: Libraries, name: str) -> SampleDesign:
    """Compare within the samples that are on both sides, and between the others.

    `depth` is libraries × sides, and `name` is that of the tested group.
    """
    sample_depth = np.column_stack([np.bincount(libraries.sample, side) for side in depth.T])
    present = _sides_of_samples(sample_depth, name)
    used = present[libraries.sample] & (depth > 0)
    library, side = np.nonzero(used)
    rows = _Rows(np.arange(side.size), library, libraries.sample[library], side, depth[used])
    rows = rows.select(np.lexsort((rows.side, rows.sample)))

    parts, paired = {}, present.all(axis=1)[rows.sample]
    if paired.any():
        parts["paired"] = _design_part(rows.select(paired), libraries, name, paired=True)
    try:
        parts["unpaired"] = _design_part(rows.select(~paired), libraries, name, paired=False)
    except DesignError:
        if not parts:  # otherwise the pairs are tested alone
            raise
    return SampleDesign(np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1), parts)


def _sides_of_samples(depth: Floats, name: str) -> Mask:
    """Tell on which sides each sample is tested. `depth` is samples × sides."""
    _require_replicates(depth > 0, name)
    present = _without_strays(depth)
    paired = present.all(axis=1)
    if paired.sum() == 1:  # one pair has no replicate, so it joins the side that needs it more
        present[paired, present.sum(axis=0).argmax()] = False
    return present


def _require_replicates(present: Mask, name: str) -> None:
    n_reference, n_tested = present.sum(axis=0)
    if min(n_reference, n_tested) < 2:
        samples = "sample" if n_tested == 1 else "samples"
        msg = (
            f'Cannot test "{name}": it has counts in {n_tested} {samples} and its reference in '
            f"{n_reference}, and each needs two. Add replicates, or leave these cells out."
        )
        raise DesignError(msg)


def _without_strays(depth: Floats) -> Mask:
    """Tell on which sides each sample is, not counting a few stray cells on its other side.

    The strays are kept if a side would have fewer than two samples without them.
    """
    present = depth > 0
    is_deep = depth > _STRAY_SHARE * depth.sum(axis=0) / present.sum(axis=0)
    is_stray = ~is_deep & is_deep[:, ::-1]
    kept = present & ~is_stray
    return kept if kept.sum(axis=0).min() >= 2 else present


def _design_part(rows: _Rows, libraries: Libraries, name: str, *, paired: bool) -> DesignPart:
    """Set up the paired or the unpaired samples, or refuse if they allow no test."""
    if np.unique(rows.side).size < 2:
        msg = f'Cannot test "{name}": its unpaired samples are all on one side.'
        raise DesignError(msg)
    absorbed = None if paired else _covariate_with_most_levels(rows, libraries)
    if absorbed is None:
        level = rows.sample if paired else np.zeros_like(rows.sample)
    else:
        level = _levels(libraries.covariates[absorbed][rows.library])
    order = np.argsort(level, kind="stable")
    rows, block = rows.select(order), np.unique(level[order], return_inverse=True)[1]
    is_first = np.diff(2 * rows.sample + rows.side, prepend=-1) != 0
    first, pseudobulk = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    names = sorted(libraries.covariates, key=lambda each: each != absorbed)
    columns_of = {each: libraries.covariates[each][rows.library] for each in names}
    covariates = _independent_covariates(columns_of, rows.side, block, name)
    of_libraries = BlockDesign(pseudobulk, covariates)

    # A covariate costs a degree of freedom unless the libraries of a pseudobulk differ in it.
    n_costly = covariates.shape[1] - _centred_basis(covariates, pseudobulk).shape[1]
    n_intercepts = block.max() + 1
    if first.size <= n_intercepts + n_costly + 1:
        samples = f"{n_intercepts} pairs" if paired else f"{first.size} samples"
        msg = (
            f'Cannot test "{name}": {listing(libraries.covariates)} and the groups leave none of '
            f"the {samples} to measure the noise on. Leave out a covariate."
        )
        raise DesignError(msg)

    share = rows.depth / of_libraries.block_total(rows.depth)
    mean_covariates = of_libraries.sum_blocks(share[:, None] * covariates)
    columns = np.column_stack([mean_covariates, rows.side[first]]).astype(float)
    return DesignPart(rows.number, of_libraries, BlockDesign(block[first], columns, paired))


def _covariate_with_most_levels(rows: _Rows, libraries: Libraries) -> str | None:
    """Name the covariate whose levels will be the blocks, which cost far less time than columns.

    It has more than two levels, and all libraries of a sample agree in it.
    """
    same_sample = np.diff(rows.sample) == 0
    n_columns = {
        name: columns.shape[1]
        for name, columns in libraries.covariates.items()
        if columns.shape[1] > 1 and not np.diff(_levels(columns[rows.library]))[same_sample].any()
    }
    return max(n_columns, key=n_columns.__getitem__, default=None)


def _levels(indicators: Floats) -> Ints:
    """Give each row's level, from a column of indicators for every level but the first."""
    return (indicators @ np.arange(1, indicators.shape[1] + 1)).astype(np.int64)


def _independent_covariates(
    covariates: dict[str, Floats], side: Ints, block: Ints, name: str
) -> Floats:
    """Give columns of variance 1 that span what the covariates add to the blocks' intercepts.

    So a covariate that is constant within each pair adds no column.
    """
    basis: Floats = np.zeros((block.size, 0))
    for covariate, columns in covariates.items():
        basis = _centred_basis(np.hstack([basis, columns]), block)
        with_side = _centred_basis(np.column_stack([basis, side]), block)
        if with_side.shape[1] == basis.shape[1]:
            msg = (
                f'Covariate "{covariate}" is confounded with the groups: it alone, or with those '
                f'before it, tells which libraries are "{name}". Leave it out, or add samples that '
                "break the tie."
            )
            raise DesignError(msg)
    return basis * np.sqrt(block.size)


def _centred_basis(columns: Floats, block: Ints) -> Floats:
    """Give an orthonormal basis of what the columns add to an intercept for each block."""
    if not columns.size:
        return columns
    design = BlockDesign(block, columns)
    centred = columns - design.block_total(columns) / design.block_total(np.ones((block.size, 1)))
    vectors, sizes, _ = np.linalg.svd(centred[:, centred.any(axis=0)], full_matrices=False)
    return vectors[:, sizes > 1e-8]
