from dataclasses import replace

import numpy as np
from anndata import AnnData
from scanpy import logging

from .._counts.advice import describe_recovery
from .._counts.find import Origin, Request, origin_of
from .._counts.keep_counts import as_matrix, keep_counts, row_checksums
from .._counts.refusals import refuse_logging_twice
from .._fit.model import LatentModel
from .._input.arguments import log_scale, positive_integer
from .._input.source import Source, find_source, like_input, require_anndata
from .._matrix.dense import dense_values, plan_dense
from .._matrix.open import open_matrix
from .._matrix.types import Matrix
from .._messages import RefusalError, require_key, warn
from .._model.types import Floats
from .._model.values.log1p_values import Log1pValues
from .._store.backed import layers_in_file, replace_x, require_writable
from .._store.commit import Changes, commit
from .._store.fit_fields import read_prior
from .._store.fit_record import FitOptions, read_record

_CAVEAT = (
    "sl.pp.log1p makes the values dense and never 0: scanpy's fold changes shrink, its dot plots "
    "and cut-offs go wrong, and samples must be transformed together. To avoid all that, use "
    "`import scanpy_lag.scanpy as sc` with sc.pp.log1p."
)
# Most counts are in cells this many times deeper than the median one only if most are empty.
_MOSTLY_EMPTY = 10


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
    scale = log_scale(base)
    chunk_size = None if chunk_size is None else positive_integer(chunk_size, "chunk_size")
    source = _find(data, layer, obsm)
    dtype = np.float64 if getattr(source.matrix, "dtype", None) == np.float64 else np.float32
    opened = open_matrix(source.matrix, source.name)
    in_file = source.adata is not None and data.isbacked and layer is None and not copy
    if in_file:
        require_writable(data)
    lazy = not in_file and plan_dense(opened, dtype, lazy=False)

    origin = origin_of(source, Request(target_sum=1e6, by_genes=False))
    counts = origin.checked
    if chunk_size is not None:
        counts = replace(counts, counts=counts.counts.in_blocks_of(chunk_size))
    refuse_logging_twice(source, logged=origin.reading.logged)
    if recovery := describe_recovery(origin):
        logging.info(recovery)
    _warn_if_flattened(counts.depth, opened.shape[1])
    model = LatentModel(counts, FitOptions(), source.adata, source.var_names)
    tied, factor = _tied_values(model, origin.reading.divisor, scale, dtype)
    logging.warning(_CAVEAT)
    values = None
    if not in_file:
        values = dense_values(counts.counts, counts.totals, tied, factor, lazy=lazy)
    if not isinstance(data, AnnData):
        if not copy and _can_overwrite(data):
            data[...] = values
            return data
        return like_input(data, values)

    if obsm is not None:
        kept = (
            {} if f"{obsm}_counts" in data.obsm else {f"{obsm}_counts": as_matrix(origin.reading)}
        )
        changes: Changes = {"obsm": {obsm: like_input(data.obsm[obsm], values), **kept}, "uns": {}}
    else:
        changes = _fit_and_counts(origin, model, in_file=in_file)
    changes.setdefault("uns", {})["log1p"] = {"base": base}
    if in_file:
        replace_x(data, counts.counts, tied, factor, changes)
        return None
    if layer is not None:
        changes["layers"][layer] = values
    return commit(data, changes, x=values if layer is None and obsm is None else None, copy=copy)


def _fit_and_counts(origin: Origin, model: LatentModel, *, in_file: bool) -> Changes:
    """List the fields of the prior, and a layer for the counts unless one has them already."""
    adata: AnnData = origin.source.adata
    layer, key, preferred = origin.source.layer, "lag", "counts"
    if layer is not None and _has_other_counts(adata, origin):
        key, preferred = f"lag_{layer}", f"{layer}_counts"
    name, kept = keep_counts(origin, preferred, layers_in_file(adata) if in_file else None)
    changes = model.fields(key, kept_in=name)
    if key in changes["layers"]:
        if _has_same_prior(adata, key, model):
            changes = _beside_the_layer(changes, key)
        else:
            warn(
                f'log1p stores a new prior, so adata.layers["{key}"] of the old one was removed. '
                "To keep both, give latent_log another key_added."
            )
    changes["layers"] |= kept
    return changes


def _beside_the_layer(changes: Changes, key: str) -> Changes:
    """Keep the layer and its error bars with the fit."""
    kept = {n: {k: v for k, v in each.items() if v is not None} for n, each in changes.items()}
    spared = [f"{n}/{k}" for n, each in changes.items() for k, v in each.items() if v is None]
    record = kept["uns"][key]
    record |= {"asked": True, "written": [*record["written"], *spared]}
    return kept


def _has_other_counts(adata: AnnData, origin: Origin) -> bool:
    """Tell whether later steps would find other counts behind X."""
    try:
        usual = origin_of(find_source(adata), Request()).reading.counts
    except RefusalError:
        return False
    return not np.allclose(row_checksums(usual), row_checksums(origin.reading.counts), rtol=1e-3)


def _has_same_prior(adata: AnnData, key: str, model: LatentModel) -> bool:
    record = read_record(adata, key)
    if record is None or record.options != model.options or record.factors:
        return False
    try:
        return np.allclose(read_prior(adata, key).parameters.mu, model.prior.parameters.mu)
    except RefusalError:
        return False


def _tied_values(
    model: LatentModel, factor: Floats | None, scale: float, dtype: type[np.floating]
) -> tuple[Log1pValues, Floats]:
    """Give the recipe, and each cell's counts per unit of the input."""
    prior, offset = model.prior.parameters, model.observations.offset
    factor, seen = np.ones(offset.size) if factor is None else factor, offset > 0
    typical = float(np.log(np.median(offset[seen]))), float(np.median(factor[seen]))
    return Log1pValues(prior, *typical, scale, dtype), factor


def _warn_if_flattened(depth: Floats, n_genes: int) -> None:
    depths = np.sort(depth[depth > 0])
    if n_genes == 1:
        warn(
            "With a single feature, each count is its own library size, so log1p flattens the "
            "values. Use sc.pp.log1p, or sl.pp.latent_log with depth_key."
        )
    elif depths.size:
        typical = depths[np.searchsorted(np.cumsum(depths), depths.sum() / 2)]
        if typical > _MOSTLY_EMPTY * np.median(depths):
            warn(
                f"Most barcodes are nearly empty: the median has {np.median(depths):,.0f} counts, "
                f"and half of all counts are in those with {typical:,.0f} or more. log1p shrinks "
                "every value as at the median depth, which flattens the real cells. Call "
                "sc.pp.filter_cells first."
            )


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
    require_key(obsm, data.obsm, "adata.obsm", "obsm")
    return replace(
        find_source(data.obsm[obsm]), name=f'adata.obsm["{obsm}"]', obs_names=data.obs_names
    )
