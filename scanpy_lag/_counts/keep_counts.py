"""Make sure that the counts outlive a step that overwrites their matrix."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from itertools import count

import numpy as np
from scanpy import logging
from scipy import sparse

from .._input.source import bare_source
from .._matrix.open import is_dask, open_matrix
from .._matrix.types import Matrix
from .._messages import RefusalError, warn
from .._model.types import Floats
from .._store.commit import Changes
from .._store.fingerprints.checksums import row_checksums
from .._store.notes import OTHER_COUNTS
from .._store.stored import Stored
from .counts import Counts

_EXACT_IN_FLOAT32 = 2**24  # whole numbers up to here


def keep_counts(
    counts: Counts,
    stored: Stored,
    preferred: str = "counts",
    layers_in_file: Mapping[str, Matrix] | None = None,
    *,
    in_place: bool = True,
) -> tuple[str, Changes]:
    """Choose a layer that is free, or that has these very counts. No other data is overwritten.

    Give its name, and the changes that put the counts there unless it has them already. A backed
    object has layers in memory and layers in its file, and the name must suit both. Unless the step
    works `in_place`, its own matrix stays, and may be the layer that is chosen.
    """
    source, in_memory = counts.source, stored.layers
    holders = [in_memory] if layers_in_file is None else [in_memory, layers_in_file]
    expected = cache(lambda: row_checksums(counts.as_sequenced))

    def has_room(layers: Mapping[str, Matrix], name: str) -> bool:
        if name not in layers or (
            layers is in_memory and name == _layer_of_unnormalised_counts(counts)
        ):
            return True
        return _holds(layers[name], counts, expected)

    notes = note_other_kinds(counts, stored)
    overwritten_layer = source.layer if in_place else None
    name = next(
        name
        for name in _possible_names(counts, preferred)
        if name != overwritten_layer and all(has_room(layers, name) for layers in holders)
    )
    if all(name in layers for layers in holders):
        needs_copy = in_place and _share_memory(in_memory[name], source.matrix)
        return name, notes | {"layers": {name: as_matrix(counts)} if needs_copy else {}}
    if name != preferred and any(preferred in layers for layers in holders):
        warn(
            f'adata.layers["{preferred}"] is taken, so the counts are kept in '
            f'adata.layers["{name}"].'
        )
    if counts.estimate is not None:
        logging.info(
            f'The counts in adata.layers["{name}"] are estimates, computed from the normalised '
            f"values in {source.name}. {counts.estimate} To keep the true counts, copy them to "
            'adata.layers["counts"] before normalising.'
        )
    return name, notes | {"layers": {name: as_matrix(counts)}}


def note_other_kinds(counts: Counts, stored: Stored) -> Changes:
    """Note the counts of antibodies and the like, before the user drops some or all of them."""
    if not counts.other_kinds or stored.notes.other_counts is not None:
        return {}
    return {"obs": {OTHER_COUNTS: counts.depth_of_other_kinds}}


def keep_counts_in_obsm(counts: Counts, obsm: Mapping[str, Matrix], key: str) -> Changes:
    """Do the same for the counts of `obsm[key]`."""
    preferred, expected = f"{key}_counts", cache(lambda: row_checksums(counts.as_sequenced))
    for name in _numbered(preferred):
        if name not in obsm:
            break
        if _holds(obsm[name], counts, expected):
            return {}
    if name != preferred:
        warn(f'adata.obsm["{preferred}"] is taken, so the counts are kept in adata.obsm["{name}"].')
    return {"obsm": {name: as_matrix(counts)}}


def _holds(other: Matrix, counts: Counts, checksums: Callable[[], Floats]) -> bool:
    """Tell whether another matrix has these counts, whose row checksums are given on demand."""
    try:
        matrix = open_matrix(bare_source(other).matrix, "", n_jobs=counts.matrix.n_jobs)
    except RefusalError:  # a matrix of text, say
        return False
    if matrix.shape != counts.matrix.shape:
        return False
    return np.allclose(row_checksums(matrix), checksums(), rtol=1e-6, atol=0)


def _layer_of_unnormalised_counts(counts: Counts) -> str | None:
    """Name the layer in which the counts were found, if it holds them unnormalised."""
    return counts.holder.source.layer if counts.matrix.scaling.factor is None else None


def _possible_names(counts: Counts, preferred: str) -> Iterator[str]:
    if layer := _layer_of_unnormalised_counts(counts):
        yield layer
    if counts.estimate is None:  # a guess must not pass for the user's raw counts
        yield preferred
    yield from _numbered(f"lag_{preferred}")


def _numbered(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name}_{number}" for number in count(2))


def as_matrix(counts: Counts) -> Matrix:
    """Give the counts as a matrix that shares no memory with the input."""
    matrix, held = counts.as_sequenced, counts.holder.source.matrix
    fits_float32 = counts.totals.max() < _EXACT_IN_FLOAT32 and held.dtype == np.float32
    dtype = np.float32 if fits_float32 else np.float64
    is_unchanged = matrix.scaling.factor is None and matrix.genes is None
    if is_dask(held):
        from .._matrix.lazy import lazy_counts

        return held if is_unchanged else lazy_counts(matrix, dtype)
    if is_unchanged and matrix.in_memory:
        return held.copy()
    return sparse.csr_matrix(matrix.to_csr(dtype))


def _share_memory(first: Matrix, second: Matrix) -> bool:
    one, other = (each.data if sparse.issparse(each) else each for each in (first, second))
    both_in_memory = isinstance(one, np.ndarray) and isinstance(other, np.ndarray)
    return both_in_memory and np.may_share_memory(one, other)
