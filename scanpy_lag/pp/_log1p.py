from dataclasses import replace
from typing import cast

import numpy as np
from anndata import AnnData
from scanpy import logging
from scipy.sparse import issparse

from .._counts.counts import Counts
from .._counts.find import find_counts
from .._counts.keep_counts import keep_counts_in_obsm
from .._counts.objections import UnknownCountsError, other_counts
from .._input.arguments import log_scale, positive_integer
from .._input.newer_names import Place, X, layer_or_obsm, place_of
from .._input.source import Source, bare_source, like_input, require_anndata
from .._matrix.stored_values import logged
from .._matrix.types import Matrix, Sparse
from .._messages import RefusalError, require_key
from .._model.values.damped_log1p import DampedLog1p
from .._settings import settings
from .._steps.log1p import choose_log, fields_beside_logs, has_our_log, logs_for_a_file
from .._store.backed import layers_in_file, replace_x, require_writable
from .._store.commit import Changes, commit, merged
from .._store.stored import Stored, read_stored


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
    sparse: bool = True,
) -> AnnData | Matrix | None:
    """Log normalised counts as :func:`latent_log` does, but without its dense layer.

    It takes the place of :func:`scanpy.pp.log1p`, and fits nothing. Zeros stay zero, and small
    counts are damped, so that PCA and the t-test follow depth much less. Detection rates and
    Wilcoxon's test are those after scanpy's ``log1p``. :doc:`/model` has the formula.

    The function depends only on what the rows add up to. So samples can be logged apart and then
    joined, if you normalise them all with one `target_sum`. Values whose counts are not known, such
    as TPM, are logged exactly as scanpy logs them. A matrix that this package has logged already is
    left as it is.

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
        Accepted as in scanpy. The work is always done in blocks.
    chunk_size
        Accepted as in scanpy.
    layer
        Transform this layer instead of `X`. If it has other counts than the rest of the object,
        they go to ``layers[f"{layer}_counts"]``.
    obsm
        Transform this entry of `obsm` instead of `X`. Its counts are kept in
        ``obsm[f"{obsm}_counts"]``, or under a numbered key if that holds something else.
    sparse
        It must be True: the matrix always keeps its format. For values without zeros, use the layer
        of :func:`latent_log`.

    Returns
    -------
    The values, for a matrix. As in scanpy, a matrix of floats is also overwritten unless `copy` is
    set. Otherwise None, or the copy, with these fields:

    ``X``, ``uns["log1p"]``
        As scanpy writes them.
    ``layers["counts"]``
        The counts. If it holds something else already, they go to ``layers["lag_counts"]``.
    ``obs["lag_size_factor"]``, ``obs["lag_damping"]``
        What each cell's counts were divided by, and the damping of their log.

    Examples
    --------
    >>> import scanpy as sc
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> sc.pp.normalize_total(adata)
    >>> sl.pp.log1p(adata)
    >>> adata.X.format, adata.X.nnz == adata.layers["counts"].nnz
    ('csr', True)
    """
    _check_options(base, chunk_size, sparse=sparse)
    place, destination = _places(data, use, out, layer=layer, obsm=obsm)
    stored = read_stored(data) if place.attribute != "obsm" else _read_obsm(data, str(place.key))
    source = stored.source(None if place.attribute == "obsm" else place.key)
    in_file = _writes_to_a_file(data, place, destination, copy=copy)
    if in_file:
        require_writable(data)

    counts = _find_counts_if_known(stored, source)
    if counts is not None and destination == place and has_our_log(counts, base):
        logging.info(f"{source.name} was already logged by scanpy_lag, and stays as it is.")
        return commit(data, {}, copy=copy) if isinstance(data, AnnData) else data
    if counts is not None and counts.kind not in ("counts", "normalised"):
        msg = (
            f"{source.name} is already log-transformed, scaled or corrected, and needs no second "
            "log1p. To get other values, start again from those before log1p, or call "
            f"sl.pp.latent_log, which recovers the counts.{_way_back_to_counts(stored, source)}"
        )
        raise RefusalError(msg)
    log = choose_log(source, counts, base)

    if not isinstance(data, AnnData):
        return _return_matrix(data, logged(source.matrix, log, settings.n_jobs), copy=copy)
    if destination is None:
        return logged(source.matrix, log, settings.n_jobs)
    changes = _other_fields(data, stored, counts, log, place, destination, in_file=in_file)
    if in_file:
        replace_x(data, logs_for_a_file(source, log), changes)
        return None
    values = logged(source.matrix, log, settings.n_jobs)
    if destination == X:
        return commit(data, changes, x=values, copy=copy)
    values = like_input(getattr(data, place.attribute).get(place.key), values)
    new_matrix = {destination.attribute: {str(destination.key): values}}
    return commit(data, merged(changes, new_matrix), copy=copy)


def _check_options(base: float | None, chunk_size: int | None, *, sparse: bool) -> None:
    log_scale(base)
    if chunk_size is not None:
        positive_integer(chunk_size, "chunk_size")
    if not sparse:
        msg = (
            "sparse=False is not possible: sl.pp.log1p keeps zeros at zero. For dense values, call "
            'sl.pp.latent_log, which writes them to adata.layers["lag"].'
        )
        raise RefusalError(msg)


def _other_fields(
    adata: AnnData,
    stored: Stored,
    counts: Counts | None,
    log: DampedLog1p,
    place: Place,
    destination: Place,
    *,
    in_file: bool,
) -> Changes:
    """List scanpy's note in `uns`, the kept counts, and our own notes."""
    if place.attribute == "obsm":
        if counts is None or destination != place:
            return {}
        return keep_counts_in_obsm(counts, adata.obsm, str(place.key))
    changes: Changes = {"layers": {}, "uns": {}}
    if destination in (place, X):  # otherwise both X and the input stay as they are
        changes["uns"]["log1p"] = {"base": log.base}
    if counts is None:
        return changes
    of_file = layers_in_file(adata) if in_file else None
    kept_in, of_counts = fields_beside_logs(counts, stored, log, destination.key, of_file)
    if destination != place and destination.key in (kept_in, *stored.fit_keys):
        msg = (
            f'out names adata.layers["{destination.key}"], which is for counts or a fit. Change it.'
        )
        raise RefusalError(msg)
    return merged(changes, of_counts)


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


def _find_counts_if_known(stored: Stored, source: Source) -> Counts | None:
    try:
        return find_counts(stored, source)
    except UnknownCountsError:
        logging.info(f"The counts behind {source.name} are not known, so it gets scanpy's log1p.")
        return None
    except RefusalError as error:
        raise type(error)(f"{error}{_way_back_to_counts(stored, source)}") from None


def _way_back_to_counts(stored: Stored, source: Source) -> str:
    """Say how to restore the counts. Naming their layer instead would log the counts themselves."""
    other = other_counts(stored, source, may_be_logged=False)
    if other is None:
        return ""
    first = f"set {source.name} = {other.name}.copy()"
    first = "start from adata.raw.to_adata()" if other.is_raw else first
    return f" {other.name} holds counts: {first}, normalise if you did before, and call log1p."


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


def _read_obsm(data: AnnData | Matrix, key: str) -> Stored:
    """An entry of obsm is read as a bare matrix, since nothing that is stored is about it."""
    require_anndata(data)
    adata = cast("AnnData", data)
    require_key(key, adata.obsm, "adata.obsm", "obsm")
    source = bare_source(adata.obsm[key])
    return Stored(x=replace(source, name=f'adata.obsm["{key}"]', obs_names=adata.obs_names))
