"""scanpy's steps that overwrite X. Each is scanpy's own, after the counts have been kept."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData
from scanpy import logging

from .._counts import policies
from .._counts.find import find_counts
from .._input.covariates import as_names
from .._input.newer_names import X
from .._input.source import find_source
from .._matrix.open import is_dask
from .._messages import RefusalError
from .._steps.log1p import has_our_log
from .._store.commit import Changes, commit
from .._store.corrections import SIZE_FACTOR, Correction, note_correction
from . import kept_fields
from .calls import tables
from .calls.call import Call, replaces
from .calls.fallback import attempt, report_fallback


@replaces(sc.pp.normalize_total, tables.NORMALIZE_TOTAL)
def normalize_total(call: Call) -> Any:  # noqa: ANN401
    """Normalise exactly as scanpy does, and keep the counts of `X` in ``layers["counts"]``."""
    return _transform(call, kept_fields.counts_only)


@replaces(sc.pp.log1p, tables.LOG1P)
def log1p(call: Call) -> Any:  # noqa: ANN401
    """Logarithmise exactly as scanpy does, and fit the latent prior.

    If `X` holds counts, raw or normalised, this also writes ``var["lag_mu"]``,
    ``var["lag_sigma2"]`` and ``obs["lag_depth"]``, and keeps the counts in ``layers["counts"]``.
    """
    if _is_logged_by_us(call):
        logging.info("The matrix was already logged by scanpy_lag, and stays as it is.")
        return call.adata.copy() if call.obeyed.get("copy") else None
    return _transform(call, kept_fields.counts_and_fit, report=True)


def _is_logged_by_us(call: Call) -> bool:
    adata, given = call.adata, call.obeyed
    is_in_place = given.get("inplace", True) and not {"obsm", "written_to"} & given.keys()
    if not (isinstance(adata, AnnData) and is_in_place and "log1p" in adata.uns):
        return False
    source = find_source(adata, given.get("layer"))
    counts, _ = attempt(lambda: find_counts(source, policies.IMPORT_TRANSFORM))
    return counts is not None and has_our_log(counts, given.get("base"))


@replaces(sc.pp.scale, tables.SCALE)
def scale(call: Call) -> Any:  # noqa: ANN401
    """Scale exactly as scanpy does, and keep the counts behind a normalised `X`."""
    return _transform(call, kept_fields.counts_and_divisor)


@replaces(sc.pp.regress_out, tables.REGRESS_OUT)
def regress_out(call: Call) -> Any:  # noqa: ANN401
    """Regress out exactly as scanpy does, and note the keys, for PCA to remove them too."""
    result = _transform(call, kept_fields.counts_and_divisor)
    _note(call, result, Correction("regress_out", as_names(call.obeyed.get("keys"))))
    return result


@replaces(sc.pp.combat, tables.COMBAT)
def combat(call: Call) -> Any:  # noqa: ANN401
    """Correct batches exactly as scanpy does, and note the key, for PCA to remove it too."""
    result = _transform(call, kept_fields.counts_and_divisor)
    # Our PCA cannot remove one column while it protects others, so those calls are not noted.
    if not as_names(call.obeyed.get("covariates")):
        _note(call, result, Correction("combat", [call.obeyed.get("key", "batch")]))
    return result


def _transform(
    call: Call, fields_to_keep: Callable[[AnnData], Changes], *, report: bool = False
) -> Any:  # noqa: ANN401
    """List the fields while X still has the counts, let scanpy overwrite X, then store them.

    If there are no counts to keep, scanpy's step runs alone. With `report`, the log says so.
    """
    adata = call.adata
    if not (isinstance(adata, AnnData) and _transforms_x_in_place(call)):
        return call.in_scanpy()

    changes, error = attempt(lambda: fields_to_keep(_refuse_if_backed(adata)))
    if changes is not None and is_dask(adata.X):
        # scanpy's tasks write into their chunks, which the kept counts may share.
        commit(adata, {}, x=adata.X.map_blocks(_copy, dtype=adata.X.dtype, meta=adata.X._meta))
    result = call.in_scanpy()
    if error is None:
        commit(adata if result is None else result, changes)
    elif report or not isinstance(error, RefusalError):
        report_fallback(call.table.name, error)
    return result


def _transforms_x_in_place(call: Call) -> bool:
    given = call.obeyed
    reads_x = given.get("layer") is None and given.get("obsm") is None
    return reads_x and given.get("inplace", True) and X in given.get("written_to", [X])


def _refuse_if_backed(adata: AnnData) -> AnnData:
    if adata.isbacked:
        msg = "X is in a file, where the counts cannot be kept"
        raise RefusalError(msg)
    return adata


def _copy(chunk: np.ndarray) -> np.ndarray:
    return chunk.copy()


def _note(call: Call, result: object, correction: Correction) -> None:
    """Leave an object as scanpy would unless it has some place in which counts may be."""
    if not call.obeyed.get("inplace", True) or call.obeyed.get("obsm") is not None:
        return
    adata = result if isinstance(result, AnnData) else call.adata
    if SIZE_FACTOR in adata.obs.columns or any(adata.layers) or adata.raw is not None:
        note_correction(adata, correction)
