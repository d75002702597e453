from dataclasses import replace
from typing import cast

import numpy as np
from anndata import AnnData
from scanpy import logging

from .._counts import policies
from .._counts.advice import advise_on_log1p
from .._counts.counts import Counts
from .._counts.find import find_counts
from .._counts.keep_counts import as_matrix
from .._counts.refusals import refuse_logging_twice
from .._fit.fit import Fit
from .._fit.genes import fit_genes
from .._fit.model import Model
from .._input.arguments import log_scale, positive_integer
from .._input.source import Source, find_source, like_input, require_anndata
from .._matrix.dense import dense_values, plan_dense
from .._matrix.open import open_matrix
from .._matrix.types import Matrix
from .._messages import RefusalError, require_key
from .._model.types import Floats
from .._model.values.log1p_values import Log1pValues
from .._steps.log1p_fields import log1p_fields
from .._store.backed import replace_x, require_writable
from .._store.commit import Changes, commit, merged
from .._store.fit_record import FitOptions

_CAVEAT = (
    "sl.pp.log1p makes the values dense and never 0: scanpy's fold changes shrink, its dot plots "
    "and cut-offs go wrong, and samples must be transformed together. To avoid all that, use "
    "`import scanpy_lag.scanpy as sc` with sc.pp.log1p."
)


def log1p(
    data: AnnData | Matrix,
    *,
    base: float | None = None,
    copy: bool = False,
    chunked: bool | None = None,
    chunk_size: int | None = None,
    layer: str | None = None,
    obsm: str | None = None,
) -> AnnData | Matrix | None:
    """Replace each value by log1p of its latent abundance, in a dense matrix.

    The values stay on the scale of the input, and a gene's zeros all get one small positive value.
    See :doc:`/model`.

    .. warning::

       Much of scanpy goes silently wrong on these values. Fold changes shrink. Cut-offs on means
       and dispersions change their meaning. Every gene counts as detected in every cell. Samples
       that were transformed apart differ in nearly every gene, so transform them together. For a
       notebook that stays right, ``import scanpy_lag.scanpy as sc`` instead: see :doc:`/drop-in`.

    Parameters
    ----------
    data
        Counts, raw or after ``normalize_total``: an AnnData, or a matrix of cells × genes. Dask
        input stays lazy. A backed file must be open with ``backed="r+"``; all the fields below
        are written to it.
    base
        The base of the logarithm. The default is e.
    copy
        Return a changed copy, and leave `data` alone.
    chunked
        Accepted as in scanpy. The work is always done in blocks of rows.
    chunk_size
        The rows in a block. The default is about a million non-zeros' worth.
    layer
        Transform this layer instead of `X`. If it has other counts than the rest of the object,
        they go to ``layers[f"{layer}_counts"]`` and their prior under ``f"lag_{layer}"``.
    obsm
        Transform this entry of `obsm` instead of `X`. Its counts are kept in
        ``obsm[f"{obsm}_counts"]``, and no prior is stored.

    Returns
    -------
    The values, for a matrix; a dense float array is also overwritten unless `copy` is set.
    Otherwise None, or the copy, with these fields:

    ``X``, ``uns["log1p"]``
        As scanpy writes them.
    ``layers["counts"]``
        The counts. If it holds something else already, they go to ``layers["lag_counts"]``.
    ``var["lag_mu"]``, ``obs["lag_depth"]``, ``uns["lag"]``, …
        The prior, as :func:`latent_log` stores it.

    Examples
    --------
    >>> import scanpy as sc
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> sc.pp.normalize_total(adata)
    >>> sl.pp.log1p(adata)
    >>> bool((adata.layers["counts"] != sl.datasets.pbmc700().X).nnz)
    False
    """
    # 1. Check the arguments, and that the result has room, before any work is done.
    scale = log_scale(base)
    chunk_size = None if chunk_size is None else positive_integer(chunk_size, "chunk_size")
    source = _find(data, layer, obsm)
    dtype = np.float64 if getattr(source.matrix, "dtype", None) == np.float64 else np.float32
    matrix = open_matrix(source.matrix, source.name)
    in_file = _is_x_of_a_backed_file(source) and not copy
    if in_file:
        require_writable(data)
    lazy = not in_file and plan_dense(matrix, dtype, lazy=False)

    # 2. Find the counts and depths.
    counts = _find_unlogged_counts(source, chunk_size)

    # 3. Fit the genes.
    fit = fit_genes(Model(counts, FitOptions(), source.adata))
    transform, divisor = _transform_of(fit, scale, dtype)
    logging.warning(_CAVEAT)

    # 4. Compute the values, and store them.
    note: Changes = {"uns": {"log1p": {"base": base}}}
    if in_file:  # block by block, so that they are never all in memory
        changes = merged(log1p_fields(fit, in_file=True), note)
        replace_x(data, counts.matrix, transform, divisor, changes)
        return None
    values = dense_values(counts.matrix, counts.totals, transform, divisor, lazy=lazy)
    if not isinstance(data, AnnData):
        return _return_matrix(data, values, copy=copy)
    if obsm is not None:
        return commit(data, merged(_obsm_fields(data, obsm, counts, values), note), copy=copy)
    changes = merged(log1p_fields(fit, in_file=False), note)
    if layer is not None:
        return commit(data, merged(changes, {"layers": {layer: values}}), copy=copy)
    return commit(data, changes, x=values, copy=copy)


def _is_x_of_a_backed_file(source: Source) -> bool:
    return source.adata is not None and source.adata.isbacked and source.layer is None


def _find_unlogged_counts(source: Source, chunk_size: int | None) -> Counts:
    counts = find_counts(source, policies.TRANSFORM, target_sum=1e6)
    refuse_logging_twice(source, logged=counts.origin.logged)
    advise_on_log1p(counts)
    if chunk_size is None:
        return counts
    return replace(counts, matrix=counts.matrix.in_blocks_of(chunk_size))


def _transform_of(fit: Fit, scale: float, dtype: type[np.floating]) -> tuple[Log1pValues, Floats]:
    """Give the function of a block of counts, and what each cell's counts were divided by."""
    offset, divisor = fit.model.observations.offset, fit.model.counts.origin.divisor
    divisor = np.ones(offset.size) if divisor is None else divisor
    median_log_offset = float(np.log(np.median(offset[offset > 0])))
    median_divisor = float(np.median(divisor[offset > 0]))
    transform = Log1pValues(fit.prior.parameters, median_log_offset, median_divisor, scale, dtype)
    return transform, divisor


def _obsm_fields(adata: AnnData, key: str, counts: Counts, values: Matrix) -> Changes:
    fields = {key: like_input(adata.obsm[key], values)}
    if f"{key}_counts" not in adata.obsm:
        fields[f"{key}_counts"] = as_matrix(counts.origin)
    return {"obsm": fields}


def _return_matrix(data: Matrix, values: Matrix, *, copy: bool) -> Matrix:
    """Overwrite a dense array of floats, as scanpy does."""
    if copy or not _can_overwrite(data):
        return like_input(data, values)
    data[...] = values
    return data


def _can_overwrite(data: Matrix) -> bool:
    """The matrix of an AnnData's view sends writes to a copy, and keeps its own values."""
    of_view = type(data).__module__.startswith("anndata")
    floats = isinstance(data, np.ndarray) and data.dtype.kind == "f"
    return floats and data.flags.writeable and not of_view


def _find(data: AnnData | Matrix, layer: str | None, obsm: str | None) -> Source:
    if obsm is None:
        return find_source(data, layer)
    if layer is not None:
        msg = "Both layer and obsm were given. Name one matrix to transform."
        raise RefusalError(msg)
    require_anndata(data)
    adata = cast("AnnData", data)
    require_key(obsm, adata.obsm, "adata.obsm", "obsm")
    return replace(
        find_source(adata.obsm[obsm]), name=f'adata.obsm["{obsm}"]', obs_names=adata.obs_names
    )
