"""Make sure that the counts outlive a step that overwrites their matrix."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np
from anndata import AnnData
from scanpy import logging
from scipy import sparse

from .._input.source import find_source
from .._matrix.open import is_dask, open_matrix
from .._matrix.types import Matrix
from .._messages import RefusalError, warn
from .._model.types import Floats
from .._store.fingerprints.checksums import row_checksums
from .candidate import CountsCandidate
from .counts import Counts

_EXACT_IN_FLOAT32 = 2**24  # whole numbers up to here


class CountsLayer(NamedTuple):
    #: The layer that will hold the counts.
    name: str
    #: What to write to `adata.layers` for that; nothing if the layer has them already.
    new_layers: dict[str, Matrix]


def keep_counts(
    counts: Counts,
    preferred: str = "counts",
    layers_in_file: Mapping[str, Matrix] | None = None,
    *,
    in_place: bool = True,
) -> CountsLayer:
    """Choose a layer that is free, or that has these very counts. No other data is overwritten.

    A backed object has layers in memory and layers in its file, and the name must suit both.
    Unless the step works `in_place`, its own matrix stays, and may be the layer that is chosen.
    """
    origin, source = counts.origin, counts.source
    adata: AnnData = source.adata
    in_memory = adata.layers  # anndata makes a new object at each access
    holders = [in_memory] if layers_in_file is None else [in_memory, layers_in_file]
    expected = cache(lambda: row_checksums(origin.matrix))

    def has_room(layers: Mapping[str, Matrix], name: str) -> bool:
        if name not in layers or (layers is in_memory and name == _layer_with_raw(origin)):
            return True
        return _holds(layers[name], origin, expected)

    overwritten = source.layer if in_place else None
    name = next(
        name
        for name in _possible_names(origin, preferred)
        if name != overwritten and all(has_room(layers, name) for layers in holders)
    )
    if all(name in layers for layers in holders):
        needs_copy = in_place and _share_memory(adata.layers[name], source.matrix)
        return CountsLayer(name, {name: as_matrix(origin)} if needs_copy else {})
    if name != preferred and any(preferred in layers for layers in holders):
        warn(
            f'adata.layers["{preferred}"] is taken, so the counts are kept in '
            f'adata.layers["{name}"].'
        )
    _log_estimates(counts, f'adata.layers["{name}"]')
    return CountsLayer(name, {name: as_matrix(origin)})


def keep_counts_in_obsm(adata: AnnData, key: str, counts: Counts) -> dict[str, Matrix]:
    """Do the same for the counts of `obsm[key]`, and give what to write to `adata.obsm`."""
    origin, preferred = counts.origin, f"{key}_counts"
    expected = cache(lambda: row_checksums(origin.matrix))
    for name in _numbered(preferred):
        if name not in adata.obsm:
            break
        if _holds(adata.obsm[name], origin, expected):
            return {}
    if name != preferred:
        warn(f'adata.obsm["{preferred}"] is taken, so the counts are kept in adata.obsm["{name}"].')
    return {name: as_matrix(origin)}


def _holds(other: Matrix, origin: CountsCandidate, checksums: Callable[[], Floats]) -> bool:
    """Tell whether another matrix has these counts, whose row checksums are given on demand."""
    try:
        matrix = open_matrix(find_source(other).matrix, "", n_jobs=origin.matrix.n_jobs)
    except RefusalError:  # a matrix of text, say
        return False
    if matrix.shape != origin.matrix.shape:
        return False
    return np.allclose(row_checksums(matrix), checksums(), rtol=1e-6, atol=0)


def _log_estimates(counts: Counts, where: str) -> None:
    if counts.origin.doubt is not None:
        logging.info(
            f"The counts in {where} are estimates, computed from the normalised values in "
            f"{counts.source.name}. {counts.origin.doubt} To keep the true counts, copy them "
            'to adata.layers["counts"] before normalising.'
        )


def _layer_with_raw(origin: CountsCandidate) -> str | None:
    """Name the layer in which the counts were found, if it holds them unnormalised."""
    return origin.holder.layer if origin.scaling.factor is None else None


def _possible_names(origin: CountsCandidate, preferred: str) -> Iterator[str]:
    if layer := _layer_with_raw(origin):
        yield layer
    if (
        origin.unsure is None and origin.doubt is None
    ):  # a guess must not pass for the user's raw counts
        yield preferred
    yield from _numbered(f"lag_{preferred}")


def _numbered(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name}_{number}" for number in count(2))


def as_matrix(origin: CountsCandidate) -> Matrix:
    """Give the counts as a matrix that shares no memory with the input."""
    counts, stored = origin.matrix, origin.holder.matrix
    fits_float32 = origin.totals.max() < _EXACT_IN_FLOAT32 and stored.dtype == np.float32
    dtype = np.float32 if fits_float32 else np.float64
    if is_dask(stored):
        from .._matrix.lazy import lazy_counts

        return stored if counts.scaling.factor is None else lazy_counts(counts, dtype)
    if counts.scaling.factor is None and counts.in_memory:
        return stored.copy()
    return sparse.csr_matrix(counts.to_csr(dtype))


def _share_memory(first: Matrix, second: Matrix) -> bool:
    one, other = (each.data if sparse.issparse(each) else each for each in (first, second))
    both_in_memory = isinstance(one, np.ndarray) and isinstance(other, np.ndarray)
    return both_in_memory and np.may_share_memory(one, other)
