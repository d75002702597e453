"""The test whose units are samples: which sample stands where, in each comparison."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from anndata import AnnData

from ..._counts.counts import Counts
from ..._input.covariates import encode, learn_covariate, read_complete_labels
from ..._matrix.memory import require_memory
from ..._messages import RefusalError, listing
from ..._model.samples.contrast import Part, contrast
from ..._model.samples.sums import BinnedSums
from ..._model.types import Floats, Ints, Mask
from .comparisons import Comparisons, Outcome

# Cells with less than this share of the mean depth of their side's samples do not make a pair.
_STRAY = 0.02
_TABLES = 8  # samples × genes, held at once
_PAIR = np.array([[0.0], [1.0]])


@dataclass(frozen=True)
class Samples:
    #: Each cell's sample.
    sample: Ints
    #: Samples × columns of the design, by the covariates' names.
    covariates: dict[str, Floats]

    @classmethod
    def read(cls, adata: AnnData, key: str | None, covariates: Sequence[str]) -> Self:
        """Without a key, each row is a sample."""
        sample = np.arange(adata.n_obs)
        if key is not None:
            sample = read_complete_labels(adata, key, "sample_key").codes.astype(np.int64)
        first, columns = np.unique(sample, return_index=True)[1], {}
        for name in covariates:
            if (covariate := learn_covariate(adata, name, "covariates")).scale == 0:
                continue
            design, pattern = encode(adata, (covariate,))
            if pattern is None or (pattern != pattern[first][sample]).any():
                msg = (
                    f'Covariate "{name}" varies within a sample of adata.obs["{key}"]. Give each '
                    "sample one value, test within one of its levels, or leave it out."
                )
                raise RefusalError(msg)
            columns[name] = design.matrix(pattern[first]).toarray()[:, 1:]
        return cls(sample, columns)


@dataclass(frozen=True)
class Layout:
    """The units of one comparison: a sample's cells on one side. Side 1 is the tested one."""

    #: Samples × sides: the unit's number, or -1.
    unit: Ints
    parts: dict[str, Part]

    @property
    def name(self) -> str:
        return "mixed" if len(self.parts) > 1 else next(iter(self.parts))


def compare_samples(
    checked: Counts, plan: Comparisons, samples: Samples
) -> tuple[dict[str, Outcome], Floats, list[str]]:
    """Give each tested group's outcome, the cells that detect each gene, and the designs' names."""
    sides = {name: np.select(plan.sides(name), [1, 0], -1) for name in plan.tested}
    compared = np.append(np.max(list(sides.values()), axis=0) >= 0, False)
    group = np.where(compared[plan.group], plan.group, -1)
    layouts = {}
    for name, side in sides.items():
        of_cell, depth = np.append(side, -1)[group], np.zeros((samples.sample.max() + 1, 3))
        np.add.at(depth, (samples.sample, of_cell), checked.depth)
        layouts[name] = _lay_out(depth[:, :2], samples.covariates, name)
    n_units = max(int(each.unit.max()) + 1 for each in layouts.values())
    require_memory(
        8 * _TABLES * n_units * checked.counts.shape[1],
        f"Testing {n_units:,} samples",
        "Keep fewer genes, or omit sample_key if the rows are cells.",
    )

    sums = BinnedSums.of(checked.counts, checked.depth, samples.sample, group, plan.n_groups)
    outcomes = {}
    for name, layout in layouts.items():
        side = sides[name][sums.group]
        unit = np.where(side >= 0, layout.unit[sums.sample, side], -1)
        side, parts = np.nonzero(layout.unit >= 0)[1], list(layout.parts.values())
        outcomes[name] = Outcome(*contrast(sums, unit, side, parts, checked.counts.n_jobs))
    return outcomes, sums.detected, [each.name for each in layouts.values()]


def _lay_out(depth: Floats, covariates: dict[str, Floats], name: str) -> Layout:
    """Compare within the samples that are on both sides, and between the others."""
    present = depth > 0
    if present.sum(axis=0).min() < 2:
        others, own = present.sum(axis=0)
        msg = (
            f'Cannot test "{name}": it has counts in {own} sample{"s" * int(own != 1)} and its '
            f"reference in {others}, and each needs two. Choose other groups with groups=[...] and "
            "reference=, or add replicates."
        )
        raise RefusalError(msg)
    solid = depth > _STRAY * depth.sum(axis=0) / present.sum(axis=0)
    without_strays = present & (solid | ~solid[:, ::-1])
    if without_strays.sum(axis=0).min() >= 2:
        present = without_strays
    paired = present.all(axis=1)
    if paired.sum() == 1:  # one pair has no replicate, so it joins the side that needs it more
        present[paired, present.sum(axis=0).argmax()] = False
        paired = present.all(axis=1)

    alone, unit = np.flatnonzero(present.any(axis=1) & ~paired), _numbered(present)
    parts = {"paired": Part(unit[paired], _PAIR)} if paired.any() else {}
    try:
        design = _design(present[alone, 1], {k: x[alone] for k, x in covariates.items()}, name)
    except RefusalError:
        if not parts:
            raise
    else:
        parts["unpaired"] = Part(unit[alone].max(axis=1)[None], design)
    return Layout(unit, parts)


def _numbered(present: Mask) -> Ints:
    return np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)


def _design(tested: Mask, covariates: dict[str, Floats], name: str) -> Floats:
    """Give independent columns for the covariates of unpaired samples, then one for the side."""
    side = tested[:, None].astype(float)
    basis: Floats = side[:, :0]
    if np.unique(tested).size < 2:
        msg = f'Cannot test "{name}": its unpaired samples are all on one side.'
        raise RefusalError(msg)
    for covariate, columns in covariates.items():
        basis = _span(np.hstack([basis, columns]))
        if _span(np.hstack([basis, side])).shape[1] == basis.shape[1]:
            msg = (
                f'Covariate "{covariate}" is confounded with the groups: it alone, or with those '
                f'before it, tells which samples are "{name}". Leave it out, or add samples that '
                "break the tie."
            )
            raise RefusalError(msg)
    if basis.shape[1] + 2 >= tested.size:
        msg = (
            f'Cannot test "{name}": {listing(covariates)} and the groups leave none of the '
            f"{tested.size} samples to measure the noise on. Leave out a covariate."
        )
        raise RefusalError(msg)
    return np.hstack([basis, side])


def _span(columns: Floats) -> Floats:
    """Give an orthonormal basis of what the columns add to a constant."""
    vectors, sizes, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return vectors[:, sizes > 1e-8]
