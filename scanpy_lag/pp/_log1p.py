from dataclasses import replace

import numpy as np
from anndata import AnnData
from scanpy import logging

from .._analysis.get_prior import fit_all_genes
from .._analysis.keep_counts import as_matrix, keep_counts
from .._checks.messages import require_key, warn
from .._checks.options import log_scale, positive_integer
from .._input.source import Source, find_source, like_input, require_anndata
from .._input.values.checked_counts import CheckedCounts, check_counts
from .._matrix.blocks import Matrix
from .._matrix.dense import dense_values, plan_dense
from .._matrix.open import open_matrix
from .._model.fit.prior import DEFAULT_HYPERPRIOR
from .._model.values.tied import Tied
from .._store.backed import layers_in_file, replace_x, require_writable
from .._store.commit import Changes, commit
from .._store.fit_fields import StoredFit, fit_keys, read_fit, to_changes
from .._store.named_prior import NamedPrior
from .._store.value_options import ValueOptions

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

    checked = check_counts(source, opened)
    if checked.recovered:
        logging.info(f"{source.name} is normalised; recovered the whole counts behind it.")
    view, seen = ValueOptions(), checked.depth > 0
    offset = checked.depth / view.target_sum
    prior = fit_all_genes(checked.counts, offset, "marginal", DEFAULT_HYPERPRIOR)
    factor = np.ones(offset.size) if checked.factor is None else checked.factor
    tied = Tied(
        prior, float(np.log(np.median(offset[seen]))), float(np.median(factor[seen])), scale, dtype
    )
    values = (
        None if in_file else dense_values(checked.counts, checked.totals, tied, factor, lazy=lazy)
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
            else {f"{obsm}_counts": as_matrix(source.matrix, checked)}
        )
        changes: Changes = {"obsm": {obsm: like_input(data.obsm[obsm], values), **kept}, "uns": {}}
    else:
        holders = [data.layers, *([layers_in_file(data)] if in_file else [])]
        kept_counts = keep_counts(layer, source.matrix, checked, *holders)
        changes = _store(data, *kept_counts, checked, NamedPrior(prior, method="marginal"))
    changes["uns"]["log1p"] = {"base": base}
    if in_file:
        replace_x(data, checked.counts, tied, factor, changes)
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
    adata: AnnData, counts_layer: str, counts: Matrix, checked: CheckedCounts, prior: NamedPrior
) -> Changes:
    """List the fields for the counts and the prior."""
    result = StoredFit(
        prior, ValueOptions(), DEFAULT_HYPERPRIOR, checked.depth, counts_layer, checked.whole, None
    )
    changes = to_changes(adata, _KEY, result)
    if _KEY in fit_keys(adata) and _KEY in adata.layers:
        earlier = read_fit(adata, _KEY)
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
