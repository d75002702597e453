from dataclasses import replace

import numpy as np
from anndata import AnnData
from scanpy import logging

from .._data.backed import layers_in_file, replace_x, require_writable
from .._data.blocks import Matrix
from .._data.commit import Changes, commit
from .._data.dense import dense_values, plan_dense
from .._data.intake import Intake, take_in
from .._data.keep_counts import as_matrix, keep_counts
from .._data.learn import learn
from .._data.matrix import open_matrix
from .._data.messages import require_key, warn
from .._data.named_prior import NamedPrior
from .._data.options import log_scale, positive_integer
from .._data.source import Source, find_source, like_input, require_anndata
from .._data.stored import Result, read_result, result_keys, to_changes
from .._data.view import View
from .._model.fit import DEFAULT_HYPERPRIOR
from .._model.tied import Tied

_KEY = "lag"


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
    """Replace each value by log1p of its latent abundance: a drop-in for :func:`scanpy.pp.log1p`.

    The values stay on the scale of the input, and a gene's zeros all get one small positive value,
    so scanpy's tests and fold changes keep working. The result is dense. See :doc:`/model`.

    .. warning::

       No value is 0 any more, so scanpy's detection fractions (``pts``, dot sizes) are all 100%.
       Use :func:`scanpy_lag.tl.rank_genes_groups` and :func:`scanpy_lag.pl.dotplot` for those.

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
        Transform this layer instead of `X`.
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
    opened = open_matrix(source.matrix, source.name, chunk_size=chunk_size)
    in_file = source.adata is not None and data.isbacked and layer is None and not copy
    if in_file:
        require_writable(data)
    lazy = not in_file and plan_dense(opened, dtype, lazy=False)

    intake = take_in(source, opened)
    if intake.recovered:
        logging.info(f"{source.name} is normalised; recovered the whole counts behind it.")
    view, seen = View(), intake.depth > 0
    offset = intake.depth / view.target_sum
    prior = learn(intake.counts, offset, "marginal", DEFAULT_HYPERPRIOR)
    factor = np.ones(offset.size) if intake.factor is None else intake.factor
    tied = Tied(
        prior, float(np.log(np.median(offset[seen]))), float(np.median(factor[seen])), scale, dtype
    )
    values = (
        None if in_file else dense_values(intake.counts, intake.totals, tied, factor, lazy=lazy)
    )
    if not isinstance(data, AnnData):
        if not copy and _can_overwrite(data):
            data[...] = values
            return data
        return like_input(data, values)

    if obsm is not None:
        kept = (
            {}
            if f"{obsm}_counts" in data.obsm
            else {f"{obsm}_counts": as_matrix(source.matrix, intake)}
        )
        changes: Changes = {"obsm": {obsm: like_input(data.obsm[obsm], values), **kept}, "uns": {}}
    else:
        holders = [data.layers, *([layers_in_file(data)] if in_file else [])]
        kept_counts = keep_counts(layer, source.matrix, intake, *holders)
        changes = _store(data, *kept_counts, intake, NamedPrior(prior, method="marginal"))
    changes["uns"]["log1p"] = {"base": base}
    if in_file:
        replace_x(data, intake.counts, tied, factor, changes)
        return None
    if layer is not None:
        changes["layers"][layer] = values
    return commit(data, changes, x=values if layer is None and obsm is None else None, copy=copy)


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
        raise ValueError(msg)
    require_anndata(data)
    require_key(obsm, data.obsm, "adata.obsm", "obsm")
    return replace(
        find_source(data.obsm[obsm]), name=f'adata.obsm["{obsm}"]', obs_names=data.obs_names
    )


def _store(
    adata: AnnData, counts_layer: str, counts: Matrix, intake: Intake, prior: NamedPrior
) -> Changes:
    """List the fields for the counts and the prior."""
    result = Result(
        prior, View(), DEFAULT_HYPERPRIOR, intake.depth, counts_layer, intake.whole, None
    )
    changes = to_changes(adata, _KEY, result)
    if _KEY in result_keys(adata) and _KEY in adata.layers:
        earlier = read_result(adata, _KEY)
        if earlier.view == result.view and np.allclose(
            earlier.prior.parameters.mu, prior.parameters.mu
        ):
            del changes["layers"][_KEY]  # it still agrees with the stored prior
        else:
            warn(
                f'log1p stores a new prior, so adata.layers["{_KEY}"] of the old one was removed. '
                "To keep both, give latent_log another key_added."
            )
    if counts is not None:
        changes["layers"][counts_layer] = counts
    return changes
