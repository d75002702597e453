"""Where a cell's depth comes from: the sources, in the order in which they are tried.

A cell's depth is what its counts are measured against: usually its library size, or else a size
factor in the unit of counts. A `depth_key` of the call itself comes first. Each other source gives
the depths, or None if it does not apply. Columns such as obs["total_counts"] are never a source by
themselves: they only give a unit to the divisors that the user normalised with.

Every source gets:

- the `counts`. Their `totals` are each cell's sum over the genes that the matrix has now, and their
  `divisor` is what each row was divided by if the user has normalised: the size factor.
- the depths `of_fit` that a stored fit has, if it is of these same counts. A fit stores one count
  of each cell, its *spot check*, by which we know that even after cells or genes were dropped.
- the `search` that found the counts, for the object's other matrices and columns.

Three things can change the depths afterwards. If antibodies or guides share the matrix with the
genes, `kinds.py` gives each kind its own. For reads without UMIs, `molecules.py` divides them by
the reads per molecule. And `scanpy_lag.scanpy` makes them equal if the user has logged without
normalising, as scanpy would then not normalise either (`_steps/as_in_scanpy.py`).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from scanpy import logging

from ..._input.depth import OWN_UNIT, check_depth
from ..._model.types import Floats
from ..counts import Counts
from ..search import Search
from .size_factors import depths_from_divisors, is_flat

DepthSource = Callable[[Counts, Floats | None, Search], Floats | None]


def depth_key_of_the_stored_fit(
    counts: Counts, of_fit: Floats | None, search: Search
) -> Floats | None:
    """After `latent_log(depth_key=...)`, `pca` and the like keep those depths, also in a subset.

    They lapse if the user drops genes and then normalises by the sums of those that are left.
    """
    record = search.stored.record
    if of_fit is None or record is None or not record.depth_given:
        return None
    if record.n_genes <= counts.matrix.shape[1]:
        return of_fit
    divisor = divisor_used_in_normalising(counts, of_fit, search)
    return None if divisor is not None and np.array_equal(divisor, counts.totals) else of_fit


def depths_of_latent_logs(counts: Counts, of_fit: Floats | None, search: Search) -> Floats | None:
    """The matrix holds values that a stored fit wrote, so it has that fit's depths."""
    key, stored = counts.written_by, search.stored
    if key is None or is_flat(counts.divisor, counts.totals):
        return None
    if key == stored.key:
        return of_fit
    cells = stored.cell_fields[key]
    if key in stored.fit_keys or cells is None:
        return None
    return cells.library_size if _are_in_counts(cells.library_size, counts) else None


def divisor_used_in_normalising(
    counts: Counts, of_fit: Floats | None, search: Search
) -> Floats | None:
    """The user has normalised, so the depths are proportional to what each row was divided by.

    After `normalize_total` they are the library sizes at that time, even if genes were dropped
    since. A divisor that is the same for all cells says nothing of their depths.
    """
    if counts.kind == "changed" or is_flat(counts.divisor, counts.totals):
        return None
    columns = chain(search.stored.depth_columns, _depths_of_raw(counts, search))
    stored = [] if of_fit is None else [of_fit]
    return depths_from_divisors(counts.divisor, counts.totals, columns, stored)


def library_sizes_of_the_stored_fit(
    counts: Counts, of_fit: Floats | None, search: Search
) -> Floats | None:
    """Genes were dropped from raw counts after a fit, whose depths still count all genes.

    They also serve for an X that was changed since the fit, and so no longer shows its divisors.
    Depths that are equal for all cells are no library sizes. After `anndata.concat`, the fit's
    number of genes is unknown. Then the sampled entries must show that the counts are the same, or
    each depth must reach its cell's total.
    """
    if of_fit is None or is_flat(of_fit, counts.totals):
        return None
    n_genes_then = _n_genes_of_the_stored_fit(search)
    has_all_genes = 0 < n_genes_then <= counts.matrix.shape[1]
    if has_all_genes and counts.kind != "changed":
        return None
    is_known_fit = n_genes_then > 0 or counts.compare_with_spot_checks() == "same"
    covers_the_counts = (of_fit >= 0.999 * counts.totals).all()
    return of_fit if is_known_fit or covers_the_counts else None


def library_sizes_of_raw(counts: Counts, of_fit: Floats | None, search: Search) -> Floats | None:
    """`.raw` has the same counts, and perhaps genes that were dropped from the object."""
    return next(_depths_of_raw(counts, search), None)


def row_sums(counts: Counts, of_fit: Floats | None, search: Search) -> Floats | None:
    """Nothing else is known, so a cell's depth is the sum of its counts."""
    return counts.totals


#: Where depths come from. The first source that applies wins. `latent_log` skips the first one.
DEPTH_SOURCES: tuple[DepthSource, ...] = (
    depth_key_of_the_stored_fit,
    depths_of_latent_logs,
    divisor_used_in_normalising,
    library_sizes_of_the_stored_fit,
    library_sizes_of_raw,
    row_sums,
)


def with_depths(counts: Counts, search: Search, target_sum: float | None) -> Counts:
    """Take the user's `depth_key`, or else the depths of the first source that applies.

    Only `latent_log` passes a `target_sum`. It fits anew, so the last fit's `depth_key` lapses.
    """
    n_genes, name = counts.matrix.shape[1], counts.source.name
    if search.user_depth is not None:
        logging.debug(f"scanpy_lag: the depths of {name}: depth_key_of_this_call")
        own_unit = target_sum is not None and target_sum < OWN_UNIT
        given = check_depth(search.user_depth, counts.totals, counts.source, own_unit=own_unit)
        return replace(counts, depth=given, depth_given=True, n_genes_in_depth=n_genes)

    of_fit = _depths_of_the_stored_fit(counts, search, target_sum)
    for source in DEPTH_SOURCES if target_sum is None else DEPTH_SOURCES[1:]:
        if (depth := source(counts, of_fit, search)) is not None:
            break
    assert depth is not None  # the last source always applies
    logging.debug(f"scanpy_lag: the depths of {name}: {source.__name__}")
    if not np.array_equal(depth, counts.totals):
        n_genes = _n_genes_of_the_stored_fit(search)
    is_given = source is depth_key_of_the_stored_fit
    return replace(counts, depth=depth, depth_given=is_given, n_genes_in_depth=n_genes)


def _depths_of_the_stored_fit(
    counts: Counts, search: Search, target_sum: float | None
) -> Floats | None:
    """Give the stored fit's depths, unless they are of other counts or in another unit.

    Depths are in counts, unless `target_sum` is below 100: a user who gives depths in millions of
    reads, as the paper does, asks for rates per 1 of them.
    """
    record, cells = search.stored.record, counts.stored_cells
    if cells is None or not cells.library_size.all(where=counts.totals > 0):
        return None
    if record is None:  # `anndata.concat` has dropped `uns`, so only their magnitude can tell
        has_same_unit = _are_in_counts(cells.library_size, counts)
    else:
        had_own_unit = record.options.value_options.target_sum < OWN_UNIT
        has_same_unit = target_sum is None or had_own_unit == (target_sum < OWN_UNIT)
    return cells.library_size if has_same_unit else None


def _n_genes_of_the_stored_fit(search: Search) -> int:
    record = search.stored.record
    return 0 if record is None else record.n_genes


def _are_in_counts(depth: Floats, counts: Counts) -> bool:
    """Library sizes are at least the totals, and depths in millions are far below half of them."""
    return bool(depth.sum() > counts.totals.sum() / 2)


def _depths_of_raw(counts: Counts, search: Search) -> Iterator[Floats]:
    """Give the depths of `.raw` if it has these counts. It is read only if they are asked for."""
    if raw := search.kept_in_raw():
        sums_in_raw = raw.sample(genes=search.stored.genes_in_raw).sum(axis=1)
        if np.allclose(sums_in_raw, counts.sample().sum(axis=1), rtol=1e-2):
            yield depths_from_divisors(raw.divisor, raw.totals, search.stored.depth_columns)
