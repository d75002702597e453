"""What the fold changes of the test on samples are relative to, if genes may have been dropped.

The test centres the fold changes on the genes that do not change. A pathway, the variable genes or
a targeted panel may have few such genes, and their common change would be lost. The cases below are
tried in order, and docs/samples.md sums them up for users.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scanpy import logging

from ..._counts.counts import Counts
from ..._counts.depths.size_factors import is_flat
from ..._counts.for_step import counts_for_step
from ..._counts.summary import row_sums
from ..._fit.reuse import model_of
from ..._input.source import column
from ..._messages import RefusalError, warn
from ..._model.types import Floats, Ints
from ..._store.stored import Stored
from ..as_in_scanpy import require_certain

# More genes than this are taken for a transcriptome. Selections of variable genes are smaller.
_LARGEST_SELECTION = 5000
_LEAST_GENES_TO_CENTRE = 50
# Depths are the genes' own sums if three quarters of the cells agree with those within this share.
_SUM_TOLERANCE = 0.1


class Baseline(NamedTuple):
    #: The counts to test. They may have more genes than the step's matrix.
    counts: Counts
    #: The position in `counts` of each gene of the step's matrix.
    positions: Ints
    #: Where the composition comes from: "raw", "genes", or "library_sizes" if it is not corrected.
    source: str

    @property
    def corrects_composition(self) -> bool:
        return self.source != "library_sizes"


def all_genes_of_raw(counts: Counts, stored: Stored) -> Baseline | None:
    """`.raw` has these same counts and more genes, so the test runs on all of those."""
    positions = None if counts.source.is_raw else stored.genes_in_raw
    if positions is None or stored.source(use_raw=True).matrix.shape[1] == positions.size:
        return None
    try:
        stored = replace(stored, key=counts.fit_key)
        raw = require_certain(counts_for_step(stored, use_raw=True, n_jobs=counts.matrix.n_jobs))
    except RefusalError:
        return None
    if not _has_same_counts(raw, positions, counts):
        return None
    return Baseline(model_of(raw, stored).counts, positions, "raw")


def whole_transcriptome(counts: Counts, stored: Stored) -> Baseline | None:
    """There are so many genes that they can hardly have been selected for changing."""
    n_genes = counts.matrix.shape[1]
    if n_genes <= _LARGEST_SELECTION or _has_only_variable_genes(counts):
        return None
    return Baseline(counts, np.arange(n_genes), "genes")


def library_sizes_alone(counts: Counts, stored: Stored) -> Baseline | None:
    """The genes are a selection, and the library sizes still count those that were dropped."""
    n_genes = counts.matrix.shape[1]
    if (depth := _sizes_of_whole_libraries(counts, stored)) is None:
        return None
    logging.info(
        f"scanpy_lag: The {n_genes:,} genes of {counts.source.name} are only a part of each "
        "library, so the fold changes are relative to the library sizes. To correct them for "
        "composition too, test before dropping genes, or keep them in adata.raw."
    )
    return Baseline(replace(counts, depth=depth), np.arange(n_genes), "library_sizes")


def only_these_genes(counts: Counts, stored: Stored) -> Baseline | None:
    """Nothing is known of other genes. These serve if they are many, or are the whole library."""
    n_genes = counts.matrix.shape[1]
    if n_genes >= _LEAST_GENES_TO_CENTRE:
        logging.info(
            f"scanpy_lag: The fold changes are centred on those of the {n_genes:,} genes of "
            f"{counts.source.name} that do not change."
        )
        return Baseline(counts, np.arange(n_genes), "genes")
    if not stored.depth_columns:
        msg = (
            f"Only the {n_genes:,} genes of {counts.source.name} are known, which may all change "
            "together, so there is nothing to measure their changes against. Put the sizes of the "
            'whole libraries in adata.obs["total_counts"]. If nothing else was measured, those are '
            "the sums of the rows."
        )
        raise RefusalError(msg)
    return Baseline(
        replace(counts, depth=counts.molecule_totals), np.arange(n_genes), "library_sizes"
    )


#: The first case that applies wins. The last always applies.
BASELINES: tuple[Callable[[Counts, Stored], Baseline | None], ...] = (
    all_genes_of_raw,
    whole_transcriptome,
    library_sizes_alone,
    only_these_genes,
)


def features_of_one_kind(counts: Counts, genes: Ints) -> Ints:
    """Keep the genes among these positions, or if there are none, the first other kind."""
    kept = genes[counts.select(genes).feature_kinds[0]]
    if kept.size < genes.size:
        warn(
            f"The test across samples left out {genes.size - kept.size:,} antibodies or other "
            "features that have depths of their own. To test those, choose them with mask_var."
        )
    return kept


def choose_baseline(counts: Counts, stored: Stored, genes: Ints) -> Baseline:
    """Give the baseline for the kind of feature that `genes` are, with only that kind's counts."""
    baselines = (case(counts, stored) for case in BASELINES)
    tested, positions, source = next(baseline for baseline in baselines if baseline is not None)
    number, kind = next(
        (k, x) for k, x in enumerate(tested.feature_kinds) if positions[genes[0]] in x
    )
    if tested.other_kinds:
        tested, positions = tested.select(kind), pd.Index(kind).get_indexer(positions)
    # A panel of antibodies has too few that do not change, so its own sums are its baseline.
    return Baseline(tested, positions, source if number == 0 else "library_sizes")


def _has_same_counts(raw: Counts, positions: Ints, counts: Counts) -> bool:
    """Compare each cell's sum of the genes that both have."""
    sums_in_raw, sums = row_sums(raw.as_sequenced.select(positions)), counts.totals
    if counts.divisor is not None:
        # Counts that were recovered from a few normalised genes may be (1, 2) in place of (2, 4).
        multiple = np.divide(sums_in_raw, sums, out=np.ones(sums.size), where=sums > 0)
        sums = sums * np.maximum(np.rint(multiple), 1)
    return np.allclose(sums_in_raw, sums, rtol=1e-3)


def _has_only_variable_genes(counts: Counts) -> bool:
    var: pd.DataFrame = counts.source.var
    return "highly_variable" in var.columns and bool(column(var, "highly_variable").eq(1).all())


def _sizes_of_whole_libraries(counts: Counts, stored: Stored) -> Floats | None:
    """Give library sizes that tell more than the sums of these genes, if any are known.

    They are the step's depths, or else those of an earlier fit or of a column such as
    obs["total_counts"]. The step has not chosen those if it had no cause to think that genes were
    dropped, or if the user normalised again since.
    """
    of_others = counts.depth_of_other_kinds
    totals = counts.molecule_totals - of_others
    noted = [sizes - of_others for sizes in stored.depth_columns]
    if counts.stored_cells is not None:
        noted.insert(0, counts.stored_cells.library_size)
    if (reads_per_molecule := counts.matrix.scaling.amplification) is not None:
        noted = [sizes / reads_per_molecule for sizes in noted]
    candidates = [counts.depth, *(sizes for sizes in noted if (sizes >= 0.95 * totals).all())]
    for sizes in candidates:
        filled = sizes > 0
        if is_flat(sizes, totals):  # equal depths say nothing of the libraries
            continue
        if np.quantile(np.abs(totals[filled] / sizes[filled] - 1), 0.75) > _SUM_TOLERANCE:
            return sizes
    return None
