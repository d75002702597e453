"""Which depths go with the counts: the sources, in the order in which they are tried.

A cell's depth is its library size. Each source gives the depths, or None if it does not apply.
docs/input.md sums them up for users. With `scanpy.settings.verbosity = 4`, the log names
the source that was chosen for an object.

Every source gets the counts that were `found`, and the `search` that found them:

- `found.totals` are the sums of each cell's counts, in the genes that the object has now.
- `found.divisor` is what each row was divided by, if the user has normalised.
- `found.reproduces` says that normalising and logging these counts gives the user's matrix. It is
  False if the user has imputed X, say, so that the counts of a layer stand in for it.
- `found.written_by` is the key of our fit, such as "lag", if the matrix holds that fit's values.
- `search.hints.record` is `uns["lag"]` of a stored fit, whose key is `search.hints.key`, and
  `search.hints.cells` has its depths. They are used only while the counts are the same, as one
  sampled entry of each cell shows. Dropping cells or genes does not change that.
- `search.kept` has the counts that the object keeps elsewhere, in a layer or in `.raw`.
- `search.policy` tells who is calling. `starts_afresh` is set for `latent_log` and `sl.pp.log1p`,
  `mirrors_scanpy` for the functions of `scanpy_lag.scanpy`, and `about_to_log` for its `log1p`.

For reads without UMIs, `molecules.py` then divides the chosen depths by the reads per molecule.
"""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scanpy import logging

from ..._input.depth import OWN_UNIT, check_depth
from ..._input.source import genes_in_raw
from ..._model.types import Floats
from ..._store.fit_fields import read_cell_fields
from ..._store.fit_record import earlier_records
from ..candidate import CountsCandidate
from ..search import Search
from ..summary import FEW_ROWS
from .size_factors import depths_from_divisors, is_flat

DepthSource = Callable[[CountsCandidate, Search], Floats | None]


def depth_key_of_this_call(found: CountsCandidate, search: Search) -> Floats | None:
    """The user has passed `depth_key`."""
    if search.hints.user_depth is None:
        return None
    own_unit = search.depths_in_own_unit
    return check_depth(search.hints.user_depth, found.totals, search.source, own_unit=own_unit)


def depth_key_of_the_stored_fit(found: CountsCandidate, search: Search) -> Floats | None:
    """After `latent_log(depth_key=...)`, `pca` and the like keep those depths, also in a subset.

    They lapse if the user drops genes and then normalises by the sums of those that are left.
    """
    record = search.hints.record
    if search.policy.starts_afresh or record is None or not record.depth_given:
        return None
    stored = _usable_stored_depths(found, search)
    if stored is None:
        return None
    genes_were_dropped = record.n_genes > found.matrix.shape[1]
    return None if genes_were_dropped and _was_divided_by_its_sums(found, search) else stored


def depths_of_our_own_values(found: CountsCandidate, search: Search) -> Floats | None:
    """The matrix holds normalised values that a stored fit wrote, so it has that fit's depths."""
    if found.written_by is None or is_flat(found.divisor, found.totals):
        return None
    if found.written_by == search.hints.key:
        return _usable_stored_depths(found, search)
    if found.written_by not in earlier_records(search.source.adata):
        return None
    cells = read_cell_fields(search.source.adata, found.written_by)
    return cells.library_size if cells and _are_in_counts(cells.library_size, found) else None


def divisor_used_in_normalising(found: CountsCandidate, search: Search) -> Floats | None:
    """The user has normalised, so the depths are proportional to what each row was divided by.

    After `normalize_total` they are the library sizes at that time, even if genes were dropped
    since. A divisor that is the same for all cells says nothing of their depths.
    """
    if not found.reproduces or is_flat(found.divisor, found.totals):
        return None
    columns = chain(search.hints.depth_columns, _depths_of_raw(found, search))
    stored = _usable_stored_depths(found, search)
    return depths_from_divisors(
        found.divisor, found.totals, columns, [] if stored is None else [stored]
    )


def equal_depths_if_logged_unnormalised(found: CountsCandidate, search: Search) -> Floats | None:
    """The user logged without normalising, so `scanpy_lag.scanpy` does not normalise either."""
    is_logged = found.logged or search.policy.about_to_log
    if not (search.policy.mirrors_scanpy and found.reproduces and is_logged):
        return None
    return np.full(found.totals.size, found.totals.mean())


def library_sizes_of_the_stored_fit(found: CountsCandidate, search: Search) -> Floats | None:
    """Genes were dropped from raw counts after a fit, whose depths still count all genes.

    Depths that are equal for all cells are no library sizes. After `anndata.concat`, the fit's
    number of genes is unknown. Then the sampled entries must show that the counts are the same, or
    each depth must reach its cell's total.
    """
    stored = _usable_stored_depths(found, search)
    if stored is None or is_flat(stored, found.totals):
        return None
    n_genes_then = _n_genes_of_the_stored_fit(search)
    has_all_genes = 0 < n_genes_then <= found.matrix.shape[1]
    if has_all_genes and found.reproduces:
        return None
    is_known_fit = n_genes_then > 0 or search.hints.compare_with_stored_fit(found) == "same"
    covers_the_counts = (stored >= 0.999 * found.totals).all()
    return stored if is_known_fit or covers_the_counts else None


def library_sizes_of_raw(found: CountsCandidate, search: Search) -> Floats | None:
    """`.raw` has the same counts, and perhaps genes that were dropped from the object."""
    return next(_depths_of_raw(found, search), None)


def row_sums(found: CountsCandidate, search: Search) -> Floats | None:
    """Nothing else is known, so a cell's depth is the sum of its counts."""
    return found.totals


#: Where depths come from. The first source that applies wins.
DEPTH_SOURCES: tuple[DepthSource, ...] = (
    depth_key_of_this_call,
    depth_key_of_the_stored_fit,
    depths_of_our_own_values,
    divisor_used_in_normalising,
    equal_depths_if_logged_unnormalised,
    library_sizes_of_the_stored_fit,
    library_sizes_of_raw,
    row_sums,
)


class ChosenDepths(NamedTuple):
    depth: Floats
    #: Whether they are a `depth_key` of the user's, from this call or an earlier one.
    given: bool
    #: How many genes the object had when they were taken; 0 if that is not known.
    n_genes: int


def choose_depths(found: CountsCandidate, search: Search) -> ChosenDepths:
    """Take the depths of the first source that applies."""
    for source in DEPTH_SOURCES:
        if (depth := source(found, search)) is not None:
            break
    assert depth is not None  # the last source always applies
    logging.debug(f"scanpy_lag: the depths of {search.source.name}: {source.__name__}")
    taken_now = source is depth_key_of_this_call or np.array_equal(depth, found.totals)
    return ChosenDepths(
        depth,
        given=source in (depth_key_of_this_call, depth_key_of_the_stored_fit),
        n_genes=found.matrix.shape[1] if taken_now else _n_genes_of_the_stored_fit(search),
    )


def _was_divided_by_its_sums(found: CountsCandidate, search: Search) -> bool:
    depth = divisor_used_in_normalising(found, search)
    return depth is not None and np.array_equal(depth, found.totals)


def _n_genes_of_the_stored_fit(search: Search) -> int:
    record = search.hints.record
    return 0 if record is None else record.n_genes


def _usable_stored_depths(found: CountsCandidate, search: Search) -> Floats | None:
    """Give the stored fit's depths, unless they are of other counts or in another unit."""
    hints = search.hints
    if hints.cells is None or hints.compare_with_stored_fit(found) == "different":
        return None
    stored = hints.cells.library_size
    if not stored.all(where=found.totals > 0):
        return None
    return stored if _is_in_the_unit_of_this_call(stored, found, search) else None


def _is_in_the_unit_of_this_call(stored: Floats, found: CountsCandidate, search: Search) -> bool:
    """Depths are in counts, unless `target_sum` is below 100.

    A user who gives depths in millions of reads, as the paper does, asks for rates per 1 of them.
    """
    record = search.hints.record
    if record is None:  # `anndata.concat` has dropped `uns`, so only their size can tell
        return _are_in_counts(stored, found)
    if not search.policy.starts_afresh:  # a step takes over the stored fit's unit with its depths
        return True
    had_own_unit = record.options.value_options.target_sum < OWN_UNIT
    return had_own_unit == search.depths_in_own_unit


def _are_in_counts(depth: Floats, found: CountsCandidate) -> bool:
    return bool(depth.sum() > found.totals.sum() / 2)


def _depths_of_raw(found: CountsCandidate, search: Search) -> Iterator[Floats]:
    """Give the depths of `.raw` if it has these counts. It is read only if they are asked for."""
    if raw := search.kept.in_raw():
        sums_in_raw = raw.take(FEW_ROWS, genes_in_raw(search.source.adata)).sum(axis=1)
        if np.allclose(sums_in_raw, found.take(FEW_ROWS).sum(axis=1), rtol=1e-2):
            yield depths_from_divisors(raw.divisor, raw.totals, search.hints.depth_columns)
