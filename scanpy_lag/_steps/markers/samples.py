"""The test on samples: read the samples and their covariates, and set up each comparison.

A comparison has two sides: 1 is the tested group, and 0 is its reference. The cells of one sample
on one side are summed into a pseudobulk. A sample with a pseudobulk on both sides is paired.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from anndata import AnnData

from ..._counts.counts import Counts
from ..._input.covariates import encode, learn_covariate, read_complete_labels
from ..._matrix.memory import require_memory
from ..._messages import RefusalError, listing
from ..._model.samples.contrast import DesignPart, contrast
from ..._model.samples.sums import BinnedCounts
from ..._model.types import Floats, Ints, Mask
from .comparisons import Comparisons, Outcome

# A sample's cells on one side are strays, and make no pair, if their depth is below this share of
# the mean of that side's samples. They are probably doublets or mislabelled.
_STRAY_SHARE = 0.02
_TABLES_IN_MEMORY = 8  # each of pseudobulks × genes
_DESIGN_OF_A_PAIR = np.array([[0.0], [1.0]])


@dataclass(frozen=True)
class Samples:
    """The sample of each cell, and the covariates of each sample."""

    of_cell: Ints
    #: For each covariate's name, its columns of the design, as samples × columns.
    covariates: dict[str, Floats]

    @classmethod
    def read(cls, adata: AnnData, key: str | None, covariates: Sequence[str]) -> Self:
        """Read the columns of obs. Without a key, each row is a sample."""
        sample = np.arange(adata.n_obs)
        if key is not None:
            sample = read_complete_labels(adata, key, "sample_key").codes.astype(np.int64)
        _, first_cell = np.unique(sample, return_index=True)
        columns = {}
        for name in covariates:
            covariate = learn_covariate(adata, name, "covariates")
            if covariate.scale == 0:  # a constant needs no adjustment
                continue
            design, pattern = encode(adata, (covariate,))
            if pattern is None or (pattern != pattern[first_cell][sample]).any():
                msg = (
                    f'Covariate "{name}" varies within a sample of adata.obs["{key}"]. Give each '
                    "sample one value, test within one of its levels, or leave it out."
                )
                raise RefusalError(msg)
            columns[name] = design.matrix(pattern[first_cell]).toarray()[:, 1:]
        return cls(sample, columns)

    def depth_by_side(self, depth: Floats, side_of_cell: Ints) -> Floats:
        """Sum the cells' depths as samples × sides. Cells of side -1 are skipped."""
        used = side_of_cell >= 0
        totals = np.zeros((self.of_cell.max() + 1, 2))
        np.add.at(totals, (self.of_cell[used], side_of_cell[used]), depth[used])
        return totals


@dataclass(frozen=True)
class SampleDesign:
    """The pseudobulks of one comparison, and how they are tested."""

    #: Samples × sides: the number of the pseudobulk, or -1 if there is none.
    pseudobulk: Ints
    #: The parts "paired" and "unpaired", or one of them.
    parts: dict[str, DesignPart]

    @property
    def name(self) -> str:
        return "mixed" if len(self.parts) > 1 else next(iter(self.parts))


def compare_samples(
    counts: Counts, plan: Comparisons, samples: Samples
) -> tuple[dict[str, Outcome], Floats, list[str]]:
    """Give each tested group's outcome, the cells that detect each gene, and the designs' names."""
    side_of_group = {name: np.select(plan.sides(name), [1, 0], -1) for name in plan.tested}
    is_compared = np.max(list(side_of_group.values()), axis=0) >= 0
    group = np.where((plan.group >= 0) & is_compared[plan.group], plan.group, -1)
    designs = {}
    for name, side in side_of_group.items():
        depth = samples.depth_by_side(counts.depth, np.where(group >= 0, side[group], -1))
        designs[name] = _choose_design(depth, samples.covariates, name)
    n_pseudobulks = max(int(each.pseudobulk.max()) + 1 for each in designs.values())
    require_memory(
        8 * _TABLES_IN_MEMORY * n_pseudobulks * counts.matrix.shape[1],
        f"Testing {n_pseudobulks:,} samples",
        "Keep fewer genes, or omit sample_key if the rows are cells.",
    )

    bins = BinnedCounts.of(counts.matrix, counts.depth, samples.of_cell, group, plan.n_groups)
    outcomes = {
        name: _test(bins, side_of_group[name], design, counts.matrix.n_jobs)
        for name, design in designs.items()
    }
    return outcomes, bins.detected, [each.name for each in designs.values()]


def _test(bins: BinnedCounts, side_of_group: Ints, design: SampleDesign, n_jobs: int) -> Outcome:
    side_of_bin = side_of_group[bins.group]
    pseudobulk_of_bin = np.where(side_of_bin >= 0, design.pseudobulk[bins.sample, side_of_bin], -1)
    _, side = np.nonzero(design.pseudobulk >= 0)
    return Outcome(*contrast(bins, pseudobulk_of_bin, side, list(design.parts.values()), n_jobs))


def _choose_design(depth: Floats, covariates: dict[str, Floats], name: str) -> SampleDesign:
    """Compare within the samples that are on both sides, and between the others.

    `depth` is samples × sides, and `name` is that of the tested group.
    """
    _require_replicates(depth > 0, name)
    present = _without_strays(depth)
    paired = present.all(axis=1)
    if paired.sum() == 1:  # one pair has no replicate, so it joins the side that needs it more
        present[paired, present.sum(axis=0).argmax()] = False
        paired = present.all(axis=1)
    unpaired = present.any(axis=1) & ~paired
    pseudobulk = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)

    parts = {}
    if paired.any():
        parts["paired"] = DesignPart(pseudobulk[paired], _DESIGN_OF_A_PAIR)
    of_unpaired = {covariate: columns[unpaired] for covariate, columns in covariates.items()}
    try:
        matrix = _unpaired_design(present[unpaired, 1], of_unpaired, name)
    except RefusalError:
        if not parts:  # otherwise the pairs are tested alone
            raise
    else:
        parts["unpaired"] = DesignPart(pseudobulk[unpaired].max(axis=1)[None], matrix)
    return SampleDesign(pseudobulk, parts)


def _require_replicates(present: Mask, name: str) -> None:
    n_reference, n_tested = present.sum(axis=0)
    if min(n_reference, n_tested) < 2:
        samples = "sample" if n_tested == 1 else "samples"
        msg = (
            f'Cannot test "{name}": it has counts in {n_tested} {samples} and its reference in '
            f"{n_reference}, and each needs two. Choose other groups with groups=[...] and "
            "reference=, or add replicates."
        )
        raise RefusalError(msg)


def _without_strays(depth: Floats) -> Mask:
    """Tell on which sides each sample is, not counting a few stray cells on its other side.

    The strays are kept if a side would have fewer than two samples without them.
    """
    present = depth > 0
    is_deep = depth > _STRAY_SHARE * depth.sum(axis=0) / present.sum(axis=0)
    is_stray = ~is_deep & is_deep[:, ::-1]
    kept = present & ~is_stray
    return kept if kept.sum(axis=0).min() >= 2 else present


def _unpaired_design(is_tested: Mask, covariates: dict[str, Floats], name: str) -> Floats:
    """Give independent columns for the covariates of unpaired samples, then one for the side."""
    if np.unique(is_tested).size < 2:
        msg = f'Cannot test "{name}": its unpaired samples are all on one side.'
        raise RefusalError(msg)
    side = is_tested[:, None].astype(float)
    basis: Floats = np.zeros((side.size, 0))
    for covariate, columns in covariates.items():
        basis = _centred_basis(np.hstack([basis, columns]))
        if _centred_basis(np.hstack([basis, side])).shape[1] == basis.shape[1]:
            msg = (
                f'Covariate "{covariate}" is confounded with the groups: it alone, or with those '
                f'before it, tells which samples are "{name}". Leave it out, or add samples that '
                "break the tie."
            )
            raise RefusalError(msg)
    if basis.shape[1] + 2 >= side.size:
        msg = (
            f'Cannot test "{name}": {listing(covariates)} and the groups leave none of the '
            f"{side.size} samples to measure the noise on. Leave out a covariate."
        )
        raise RefusalError(msg)
    return np.hstack([basis, side])


def _centred_basis(columns: Floats) -> Floats:
    """Give an orthonormal basis of what the columns add to an intercept."""
    vectors, sizes, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return vectors[:, sizes > 1e-8]
