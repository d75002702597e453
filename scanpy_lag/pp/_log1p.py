from dataclasses import replace
from typing import cast

import numpy as np
from anndata import AnnData
from scanpy import logging
from scipy.sparse import issparse

from .._counts import policies
from .._counts.advice.refusals import refuse_logging_twice
from .._counts.advice.warnings import advise_on_log1p
from .._counts.counts import Counts
from .._counts.find import find_counts
from .._counts.keep_counts import keep_counts_in_obsm
from .._fit.genes import fit_genes
from .._fit.model import Model
from .._input.arguments import log_scale, positive_integer
from .._input.newer_names import Place, X, layer_or_obsm, place_of
from .._input.source import Source, find_source, like_input, require_anndata
from .._matrix.dense import plan_dense
from .._matrix.open import is_dask, open_matrix
from .._matrix.types import Matrix, Sparse
from .._messages import RefusalError, require_key
from .._prior import Prior, unwrap
from .._steps.log1p import Log1pResult, choose_scale, log1p_fields, plain_prior
from .._store.backed import replace_x, require_writable
from .._store.commit import Changes, commit, merged
from .._store.fit_record import FitOptions
from .._store.log1p_record import LOG1P_TARGET_SUM, Log1pRecord

_CAVEAT = (
    "sl.pp.log1p makes the values dense and never 0: scanpy's fold changes shrink, and its dot "
    "plots and cut-offs go wrong. To keep zeros at zero, call sl.pp.log1p(adata, sparse=True) "
    "instead, or use `import scanpy_lag.scanpy as sc` with sc.pp.log1p."
)


def log1p(
    data: AnnData | Matrix,
    *,
    base: float | None = None,
    use: object = None,
    out: object = False,
    copy: bool = False,
    chunked: bool | None = None,
    chunk_size: int | None = None,
    layer: str | None = None,
    obsm: str | None = None,
    sparse: bool = False,
    prior: Prior | AnnData | None = None,
) -> AnnData | Matrix | None:
    """Take the place of :func:`scanpy.pp.log1p`, with values that depend less on depth.

    Pass ``sparse=True`` to carry on with plain scanpy. Zeros then stay zero, and small counts are
    damped by an amount that suits each gene. Detection rates and Wilcoxon's test are those after
    scanpy's ``log1p``, while its PCA and t-test follow depth much less.

    By default, each value becomes log1p of its latent abundance, in a dense matrix. A gene's zeros
    then all get one small positive value. :doc:`/model` has the formulas of both forms.

    .. warning::

       Much of scanpy goes silently wrong on the dense form. Fold changes shrink, cut-offs on means
       and dispersions change their meaning, and every gene counts as detected in every cell. See
       :doc:`/compatibility`.

       In either form, each gene's function is fitted to the data. Transform samples together, or
       give them all one `prior`, before you compare them.

    Parameters
    ----------
    data
        Counts, raw or after ``normalize_total``: an AnnData, or a matrix of cells × genes. Dask
        input stays lazy. A backed file must be open with ``backed="r+"``; all the fields below
        are written to it.
    base
        The base of the logarithm. The default is e.
    use
        The matrix to transform, named as in scanpy 1.13: ``"X"``, ``"layers.NAME"``,
        ``"obsm.NAME"``, or an accessor from ``anndata.acc``. It stands for `layer` or `obsm`,
        and needs anndata 0.13.
    out
        Where to write the values, named in the same way. The default is over the input. With
        ``True``, they are returned, and the AnnData is left alone.
    copy
        Return a changed copy, and leave `data` alone.
    chunked
        Accepted as in scanpy. The work is always done in blocks of rows.
    chunk_size
        The rows in a block of counts. The default is about a million non-zeros' worth.
    layer
        Transform this layer instead of `X`. If it has other counts than the rest of the object,
        they go to ``layers[f"{layer}_counts"]`` and their prior under ``f"lag_{layer}"``.
    obsm
        Transform this entry of `obsm` instead of `X`. Its counts are kept in
        ``obsm[f"{obsm}_counts"]``, or under a numbered key if that holds something else. No prior
        is stored.
    sparse
        Keep zeros at zero, and the matrix in its format: CSR, CSC, dense, or Dask chunks of these.
    prior
        Use this prior instead of fitting one: a :class:`~scanpy_lag.Prior`, or an AnnData that
        ``log1p`` or :func:`latent_log` has run on. Samples that are transformed apart with one
        prior can be joined. Those that were normalised to their own median depths are put on the
        scale of the reference. That is the total to which the reference was normalised before this
        function; else your own `target_sum`, if it has one significant digit; else the
        reference's median depth. For a prior without a depth, 2,500 is assumed.

    Returns
    -------
    The values, for a matrix. As in scanpy, a matrix of floats is also overwritten unless `copy` is
    set, if it has the format of the result. Otherwise None, or the copy, with these fields:

    ``X``, ``uns["log1p"]``
        As scanpy writes them.
    ``layers["counts"]``
        The counts. If it holds something else already, they go to ``layers["lag_counts"]``.
        If they could only be estimated from normalised values, a warning says so.
    ``var["lag_mu"]``, ``obs["lag_depth"]``, ``uns["lag"]``, …
        The prior, as :func:`latent_log` stores it.

    Examples
    --------
    >>> import scanpy as sc
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> sc.pp.normalize_total(adata)
    >>> sl.pp.log1p(adata, sparse=True)
    >>> adata.X.format, adata.X.nnz == adata.layers["counts"].nnz
    ('csr', True)
    """
    # 1. Check the arguments, and that the result has room, before any work is done.
    log_scale(base)
    chunk_size = None if chunk_size is None else positive_integer(chunk_size, "chunk_size")
    place, destination = _places(data, use, out, layer=layer, obsm=obsm)
    layer, obsm = (None, place.key) if place.attribute == "obsm" else (place.key, None)
    key_in_reference = "lag" if layer is None else f"lag_{layer}"
    reused = None if prior is None else plain_prior(unwrap(prior, key_in_reference))
    source = _named_matrix(data, layer, obsm)
    dtype = np.float64 if getattr(source.matrix, "dtype", None) == np.float64 else np.float32
    matrix = open_matrix(source.matrix, source.name)
    in_file = _writes_to_a_file(data, place, destination, copy=copy)
    stays_sparse = sparse and hasattr(source.matrix, "format")
    if in_file:
        require_writable(data)
    elif not stays_sparse:
        plan_dense(matrix, dtype, lazy=False)

    # 2. Find the counts and depths.
    counts = _find_unlogged_counts(source, chunk_size)

    # 3. Fit the genes, which gives each its function.
    fit = fit_genes(Model(counts, FitOptions(), source.adata), reuse=reused)
    scale = choose_scale(counts, reused)
    record = Log1pRecord(
        form="sparse" if sparse else "dense",
        base=None if base is None else float(base),
        typical_depth=scale.typical_depth,
        typical_divisor=scale.typical_divisor,
        normalised=counts.origin.divisor is not None,
        layer=destination.key if destination is not None and obsm is None else None,
    )
    result = Log1pResult(counts, record.transform(fit.prior.parameters, dtype), scale, dtype)
    if not sparse:
        logging.warning(_CAVEAT)

    # 4. Compute the values, and store them.
    scanpy_uns: Changes = {"uns": {"log1p": {"base": base}}}
    if in_file:  # block by block, so that they are never all in memory
        changes = merged(log1p_fields(fit, record, scale.divisor, in_file=True), scanpy_uns)
        replace_x(data, result.for_a_file(), changes)
        return None
    values = result.as_matrix(lazy=is_dask(source.matrix))
    if not isinstance(data, AnnData):
        return _return_matrix(data, values, copy=copy)
    if destination is None:
        return values
    if obsm is not None:
        entries = {str(destination.key): like_input(data.obsm[obsm], values)}
        if destination == place:
            entries |= keep_counts_in_obsm(data, obsm, counts)
        changes = {"obsm": entries}
    else:
        changes = log1p_fields(fit, record, scale.divisor, in_file=False)
    if record.layer is not None:
        changes = merged(changes, {"layers": {record.layer: values}})
    if destination in (place, X):  # otherwise both X and the input stay as they are
        changes = merged(changes, scanpy_uns)
    return commit(data, changes, x=values if destination == X else None, copy=copy)


def _places(
    data: AnnData | Matrix, use: object, out: object, *, layer: str | None, obsm: str | None
) -> tuple[Place, Place | None]:
    """Give where to read, and where to write. The latter is None if the values are returned."""
    named = {"use": use, "layer": layer, "obsm": obsm}
    given = [name for name, value in named.items() if value is not None]
    if len(given) > 1:
        msg = f"Both {given[0]} and {given[1]} were given. Name one matrix to transform."
        raise RefusalError(msg)
    if use is not None or out is not False:
        require_anndata(data)

    keys = {"layer": layer, "obsm": obsm} | layer_or_obsm(use)
    place = Place("layers", keys["layer"]) if keys["obsm"] is None else Place("obsm", keys["obsm"])
    if isinstance(out, bool):
        return place, None if out else place
    destination = place_of(out)
    if destination.attribute != place.attribute:
        msg = f"out is {out!r}. Values from obsm go to obsm, and any others to X or a layer."
        raise RefusalError(msg)
    return place, destination


def _writes_to_a_file(
    data: AnnData | Matrix, place: Place, destination: Place | None, *, copy: bool
) -> bool:
    if copy or not (isinstance(data, AnnData) and data.isbacked) or destination != X:
        return False
    if place != destination:
        msg = "X is in a file, and can only be replaced by its own values. Write to a layer."
        raise RefusalError(msg)
    return True


def _find_unlogged_counts(source: Source, chunk_size: int | None) -> Counts:
    counts = find_counts(source, policies.LOG1P, target_sum=LOG1P_TARGET_SUM)
    refuse_logging_twice(source, logged=counts.origin.logged)
    advise_on_log1p(counts)
    if chunk_size is None:
        return counts
    return replace(counts, matrix=counts.matrix.in_blocks_of(chunk_size))


def _return_matrix(data: Matrix, values: Matrix, *, copy: bool) -> Matrix:
    """Overwrite a matrix of floats, as scanpy does, if the values have its format."""
    # The matrix of an AnnData's view sends writes to a copy, and keeps its own values.
    is_of_view = type(data).__module__.startswith("anndata")
    if copy or is_of_view:
        return like_input(data, values)
    if isinstance(data, np.ndarray) and data.dtype.kind == "f" and data.flags.writeable:
        data[...] = values
        return data
    if issparse(data) and issparse(values):
        old, new = cast("Sparse", data), cast("Sparse", values)
        if old.format in ("csr", "csc") and old.dtype == new.dtype:
            old.data, old.indices, old.indptr = new.data, new.indices, new.indptr
            return data
    return like_input(data, values)


def _named_matrix(data: AnnData | Matrix, layer: str | None, obsm: str | None) -> Source:
    if obsm is None:
        return find_source(data, layer)
    require_anndata(data)
    adata = cast("AnnData", data)
    require_key(obsm, adata.obsm, "adata.obsm", "obsm")
    return replace(
        find_source(adata.obsm[obsm]), name=f'adata.obsm["{obsm}"]', obs_names=adata.obs_names
    )
