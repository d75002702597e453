"""The test whose replicates are samples: read them, set up each comparison, and run it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._counts.counts import Counts
from ..._matrix.memory import require_memory
from ..._model.samples.contrast import contrast
from ..._model.samples.sums import BinnedCounts
from ..._model.types import Floats
from .comparisons import Comparisons, Outcome
from .design import choose_design
from .libraries import Libraries

_TABLES_IN_MEMORY = 8  # each of libraries × genes


class SampleTests(NamedTuple):
    #: For each tested group.
    outcomes: dict[str, Outcome]
    #: Groups × genes: how many cells have a count.
    detected: Floats
    #: For each tested group: "paired", "unpaired" or "mixed".
    designs: list[str]


def compare_samples(
    counts: Counts,
    plan: Comparisons,
    sample_key: str | None,
    covariates: Sequence[str],
    *,
    correct_composition: bool,
) -> SampleTests:
    """Test every gene of `counts`. Cells that are in no comparison play no part."""
    side_of_group = {name: np.select(plan.sides(name), [1, 0], -1) for name in plan.tested}
    is_compared = np.max(list(side_of_group.values()), axis=0) >= 0
    group = np.where((plan.group >= 0) & is_compared[plan.group], plan.group, -1)
    libraries = Libraries.read(counts.source.adata, group, sample_key, covariates)
    designs = {}
    for name, side in side_of_group.items():
        depth = libraries.depth_by_side(counts.depth, np.where(group >= 0, side[group], -1))
        designs[name] = choose_design(depth, libraries, name)
    n_rows = max(int(design.row.max()) + 1 for design in designs.values())
    require_memory(
        8 * _TABLES_IN_MEMORY * n_rows * counts.matrix.shape[1],
        f"Testing {n_rows:,} samples",
        "Keep fewer genes, or omit sample_key if the rows are cells.",
    )

    bins = BinnedCounts.of(counts.matrix, counts.depth, libraries.of_cell, group, plan.n_groups)
    outcomes = {}
    for name, design in designs.items():
        side_of_bin = side_of_group[name][bins.group]
        row_of_bin = np.where(side_of_bin >= 0, design.row[bins.library, side_of_bin], -1)
        _, side_of_row = np.nonzero(design.row >= 0)
        score, log2_fold_change = contrast(
            bins,
            row_of_bin,
            side_of_row,
            list(design.parts.values()),
            correct_composition=correct_composition,
            n_jobs=counts.matrix.n_jobs,
        )
        outcomes[name] = Outcome(score, log2_fold_change)
    return SampleTests(outcomes, bins.detected, [design.name for design in designs.values()])
