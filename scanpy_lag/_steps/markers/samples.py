"""The test whose replicates are samples: read them, set up each comparison, and run it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..._counts.counts import Counts
from ..._matrix.memory import require_memory
from ..._model.kernels.parallel import map_in_threads, threads_for
from ..._model.samples.contrast import contrast
from ..._model.samples.sums import BinnedCounts, sum_in_bins
from ..._model.types import Floats, Ints, Mask
from .comparisons import Comparisons
from .design import SampleDesign, choose_design
from .libraries import Libraries

#: The score of n cells cannot exceed √(n - 1), so with fewer rows than this each is a sample.
LEAST_CELLS = 30
_TABLES_IN_MEMORY = 12  # each of libraries × genes


class SampleComparison(NamedTuple):
    """One group against its reference, among the cells of one type."""

    #: The name of the tested group.
    name: str
    cell_type: int
    design: SampleDesign


class SampleTest(NamedTuple):
    """The result of one comparison."""

    #: For each gene, as in `Contrast`.
    score: Floats
    log2_fold_change: Floats
    standard_error: Floats
    #: The name of the sample of each count that was left out, indexed by the position of its gene.
    discounted: pd.Series
    #: What took part: each gene's total count, the total depth, and the samples and cells.
    total_counts: Floats
    total_depth: float
    n_samples: int
    n_cells: int


@dataclass(frozen=True)
class Study:
    """The counts, with the group, type and library of each cell."""

    counts: Counts
    plan: Comparisons
    #: Each cell's group, or -1 if it is in no comparison. Such a cell plays no part.
    group: Ints
    #: Each cell's type. Groups are compared within one type at a time.
    cell_type: Ints
    libraries: Libraries

    @classmethod
    def read(
        cls,
        counts: Counts,
        obs: pd.DataFrame,
        plan: Comparisons,
        sample_key: str | None,
        covariates: Sequence[str],
        cell_type: Ints | None = None,
    ) -> Self:
        """Read the samples and covariates from obs. By default all cells are of one type, 0."""
        if cell_type is None:
            cell_type = np.zeros_like(plan.group)
        is_compared = np.any([plan.side_of_group(name) >= 0 for name in plan.tested], axis=0)
        used = (plan.group >= 0) & is_compared[plan.group] & (cell_type >= 0)
        type_and_group = np.where(used, cell_type * plan.n_groups + plan.group, -1)
        libraries = Libraries.read(obs, type_and_group, sample_key, covariates)
        return cls(counts, plan, np.where(used, plan.group, -1), cell_type, libraries)

    def set_up(self, name: str, cell_type: int = 0) -> SampleComparison:
        """Choose the design for one tested group, or raise a `DesignError` if there is none."""
        used = (self.group >= 0) & (self.cell_type == cell_type)
        side = np.where(used, self.plan.side_of_group(name)[self.group], -1)
        depth = self.libraries.depth_by_side(self.counts.depth, side)
        return SampleComparison(name, cell_type, choose_design(depth, self.libraries, name))

    def test(
        self, comparisons: Sequence[SampleComparison], *, correct_composition: bool
    ) -> tuple[list[SampleTest], Floats]:
        """Test every gene in each comparison, after one pass over the matrix.

        Also give how many cells have a count, as groups × genes.
        """
        matrix = self.counts.matrix
        n_rows = max(int(each.design.row.max()) + 1 for each in comparisons)
        n_bytes = 8 * _TABLES_IN_MEMORY * n_rows * matrix.shape[1]
        require_memory(
            n_bytes,
            f"Testing {n_rows:,} samples",
            "Keep fewer genes, or omit sample_key if the rows are cells.",
        )
        bins, detected = sum_in_bins(
            matrix,
            self.counts.depth,
            library=self.libraries.of_cell,
            cell_type=self.cell_type,
            group=self.group,
            n_groups=self.plan.n_groups,
        )
        at_once = min(len(comparisons), threads_for(n_bytes, matrix.n_jobs))

        def run(comparison: SampleComparison) -> SampleTest:
            return self._test_one(
                comparison,
                bins[comparison.cell_type],
                correct_composition=correct_composition,
                n_jobs=matrix.n_jobs // at_once,
            )

        return list(map_in_threads(run, comparisons, n_jobs=at_once, label="Comparing")), detected

    def _test_one(
        self,
        comparison: SampleComparison,
        bins: BinnedCounts,
        *,
        correct_composition: bool,
        n_jobs: int,
    ) -> SampleTest:
        design = comparison.design
        side_of_bin = self.plan.side_of_group(comparison.name)[bins.group]
        row_of_bin = np.where(side_of_bin >= 0, design.row[bins.library, side_of_bin], -1)
        library_of_row, side_of_row = np.nonzero(design.row >= 0)
        parts = list(design.parts.values())
        result = contrast(
            bins,
            row_of_bin,
            side_of_row,
            parts,
            correct_composition=correct_composition,
            n_jobs=n_jobs,
        )
        took_part = np.isin(row_of_bin, np.concatenate([part.libraries for part in parts]))
        return SampleTest(
            result.score,
            result.log2_fold_change,
            result.standard_error,
            discounted=self._name_samples(result.discounted, library_of_row),
            total_counts=took_part.astype(float) @ bins.counts,
            total_depth=float(bins.depth[took_part].sum()),
            n_samples=np.unique(self.libraries.sample[bins.library[took_part]]).size,
            n_cells=int(bins.n_cells[took_part].sum()),
        )

    def _name_samples(self, which: Mask, library_of_row: Ints) -> pd.Series:
        """Turn a mask of rows × genes into names of samples, each at most once for a gene."""
        rows, genes = np.nonzero(which)
        samples = self.libraries.sample[library_of_row[rows]]
        genes, samples = np.unique([genes, samples], axis=1)
        return pd.Series(self.libraries.sample_names[samples], index=genes, dtype=object)
