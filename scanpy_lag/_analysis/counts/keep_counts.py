"""Make sure that the counts outlive `pp.log1p`, which overwrites their matrix."""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import count

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..._checks.messages import warn
from ..._input.source import Source, find_source
from ..._input.values.checked_counts import CheckedCounts
from ..._matrix.blocks import Matrix
from ..._matrix.open import is_dask, open_matrix
from ..._model.counts import Block, Counts
from ..._model.types import Floats
from ..._store.backed import layers_in_file
from ..._store.commit import Changes
from ..._store.formats.fit_fields import read_cell_fields, read_prior
from ..._store.formats.fit_record import read_record
from ..fitted.model import LatentModel
from .find_counts import find_counts

_EXACT_IN_FLOAT32 = 2**24


def fit_and_keep_counts(source: Source, model: LatentModel, *, in_file: bool = False) -> Changes:
    """List the fields of the prior, and a layer for the counts unless one has them already."""
    adata: AnnData = source.adata
    key, preferred = "lag", "counts"
    if source.layer is not None and _has_other_counts(adata, model):
        key, preferred = f"lag_{source.layer}", f"{source.layer}_counts"
    holders = [adata.layers, *([layers_in_file(adata)] if in_file else [])]
    name, counts = _choose_layer(source, model.checked, preferred, *holders)
    changes = model.fields(key, kept_in=name)
    if key in adata.layers and key in changes["layers"]:
        if _has_same_prior(adata, key, model):
            del changes["layers"][key]
        else:
            warn(
                f'log1p stores a new prior, so adata.layers["{key}"] of the old one was removed. '
                "To keep both, give latent_log another key_added."
            )
    if counts is not None:
        changes["layers"][name] = counts
    return changes


def _has_other_counts(adata: AnnData, model: LatentModel) -> bool:
    """Tell whether later steps would find counts that are not the model's."""
    try:
        usual = find_counts(adata, guess=False).model.checked.reads
    except ValueError:
        return False
    return not np.allclose(_fingerprint(usual), _fingerprint(model.checked.reads), rtol=1e-3)


def _has_same_prior(adata: AnnData, key: str, model: LatentModel) -> bool:
    record, cells = read_record(adata, key), read_cell_fields(adata, key)
    if record is None or cells is None or record.options != model.options or record.factors:
        return False
    try:
        return np.allclose(read_prior(adata, key).parameters.mu, model.prior.parameters.mu)
    except ValueError:
        return False


def _choose_layer(
    source: Source, checked: CheckedCounts, preferred: str, *holders: Mapping[str, Matrix]
) -> tuple[str, Matrix]:
    """Name the layer that will hold the counts, and give its new content if it needs any.

    `holders` are the layers in memory, and those of a backed file. Each must get the counts, and
    none may lose anything else.
    """
    layer, matrix = source.layer, find_source(source.adata, checked.layer).matrix
    expected = cache(lambda: _fingerprint(checked.reads))

    def has_room(layers: Mapping[str, Matrix], name: str) -> bool:
        if name not in layers:
            return True
        found = _fingerprint(open_matrix(layers[name], name, n_jobs=checked.reads.n_jobs))
        return np.allclose(found, expected(), rtol=1e-6, atol=0)

    names = (name for name in _layer_names(preferred) if name != layer)
    name = next(name for name in names if all(has_room(layers, name) for layers in holders))
    if all(name in layers for layers in holders):
        return name, None
    if name != preferred:
        warn(
            f'adata.layers["{preferred}"] is taken, so the counts are kept in '
            f'adata.layers["{name}"].'
        )
    return name, as_matrix(matrix, checked)


def as_matrix(matrix: Matrix, checked: CheckedCounts) -> Matrix:
    """Give the counts as a matrix that shares no memory with the input."""
    counts = checked.reads
    dtype = (
        np.float32
        if checked.library_size.max() < _EXACT_IN_FLOAT32 and matrix.dtype == np.float32
        else np.float64
    )
    if is_dask(matrix):
        from ..._matrix.lazy import lazy_counts

        return matrix if counts.scaling.factor is None else lazy_counts(counts, dtype)
    if counts.scaling.factor is None and counts.in_memory:
        return matrix.copy()
    return sparse.csr_matrix(counts.to_csr(dtype))


def _layer_names(preferred: str) -> Iterator[str]:
    yield from (preferred, f"lag_{preferred}")
    yield from (f"lag_{preferred}_{k}" for k in count(2))


def _fingerprint(counts: Counts) -> Floats:
    return np.concatenate(list(counts.map(_project, label="Comparing counts")))


def _project(block: Block) -> Floats:
    """Weigh each gene differently, so that rows with equal results are equal."""
    return block @ np.random.default_rng(0).uniform(1, 2, block.shape[1])
