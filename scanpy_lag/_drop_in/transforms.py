"""scanpy's steps that overwrite X. Each is scanpy's own, after the counts have been kept."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData
from scanpy import logging

from .._counts.counts import Counts
from .._counts.find import find_counts
from .._counts.for_step import counts_for_step
from .._counts.keep_counts import keep_counts
from .._fit.reuse import model_of, renew_stored_fit
from .._input.covariates import as_names
from .._input.newer_names import X
from .._matrix.open import is_dask
from .._messages import RefusalError
from .._steps.as_in_scanpy import require_certain, with_depths_of_normalising
from .._steps.log1p import divisor_or_ones, has_our_log
from .._store.commit import Changes, commit, merged
from .._store.notes import CORRECTIONS, DAMPING, SIZE_FACTOR, note_correction
from .._store.stored import Stored, read_stored
from .calls import tables
from .calls.call import Call, replaces
from .calls.fallback import attempt, report_fallback


@replaces(sc.pp.normalize_total, tables.NORMALIZE_TOTAL)
def normalize_total(call: Call) -> Any:  # noqa: ANN401
    """Normalise exactly as scanpy does, and keep the counts of `X` in ``layers["counts"]``."""
    return _transform(call, _counts_only)


@replaces(sc.pp.log1p, tables.LOG1P)
def log1p(call: Call) -> Any:  # noqa: ANN401
    """Logarithmise exactly as scanpy does, and fit the latent prior.

    If `X` holds counts, raw or normalised, this also writes ``var["lag_mu"]``,
    ``var["lag_sigma2"]`` and ``obs["lag_depth"]``, and keeps the counts in ``layers["counts"]``.
    """
    if _is_logged_by_us(call):
        logging.info("The matrix was already logged by scanpy_lag, and stays as it is.")
        return call.adata.copy() if call.obeyed.get("copy") else None
    return _transform(call, _counts_and_fit, report=True)


def _is_logged_by_us(call: Call) -> bool:
    adata, given = call.adata, call.obeyed
    is_in_place = given.get("inplace", True) and not {"obsm", "written_to"} & given.keys()
    if not (isinstance(adata, AnnData) and is_in_place and "log1p" in adata.uns):
        return False
    counts, _ = attempt(lambda: counts_for_step(read_stored(adata), given.get("layer")))
    return counts is not None and has_our_log(counts, given.get("base"))


@replaces(sc.pp.scale, tables.SCALE)
def scale(call: Call) -> Any:  # noqa: ANN401
    """Scale exactly as scanpy does, and keep the counts behind a normalised `X`."""
    return _transform(call, _counts_and_divisor)


@replaces(sc.pp.regress_out, tables.REGRESS_OUT)
def regress_out(call: Call) -> Any:  # noqa: ANN401
    """Regress out exactly as scanpy does, and note the keys, for PCA to remove them too."""
    result = _transform(call, _counts_and_divisor)
    _note(call, result, "regress_out", as_names(call.obeyed.get("keys")))
    return result


@replaces(sc.pp.combat, tables.COMBAT)
def combat(call: Call) -> Any:  # noqa: ANN401
    """Correct batches exactly as scanpy does, and note the key, for PCA to remove it too."""
    result = _transform(call, _counts_and_divisor)
    # Our PCA cannot remove one column while it protects others, so those calls are not noted.
    if not as_names(call.obeyed.get("covariates")):
        _note(call, result, "combat", [call.obeyed.get("key", "batch")])
    return result


def _transform(
    call: Call,
    fields_to_keep: Callable[[AnnData, Stored, Counts], Changes],
    *,
    report: bool = False,
) -> Any:  # noqa: ANN401
    """List the fields while X still has the counts, let scanpy overwrite X, then store them.

    If there are no counts to keep, scanpy's step runs alone. With `report`, the log says so.
    """
    adata = call.adata
    reads_x = call.obeyed.get("layer") is None and call.obeyed.get("obsm") is None
    written_to = call.obeyed.get("written_to", [X] if reads_x else [])
    if not (isinstance(adata, AnnData) and call.obeyed.get("inplace", True) and X in written_to):
        return call.in_scanpy()
    if not reads_x:  # X is overwritten by the values of a layer, about which we note nothing
        fields_to_keep, report = _counts_only, False

    changes, error = attempt(lambda: fields_to_keep(adata, *counts_in_x(adata)))
    if changes is not None and is_dask(adata.X):
        # scanpy's tasks write into their chunks, which the kept counts may share.
        commit(adata, {}, x=adata.X.map_blocks(_copy, dtype=adata.X.dtype, meta=adata.X._meta))
    result = call.in_scanpy()
    if error is None:
        commit(adata if result is None else result, changes)
    elif report:
        report_fallback(call.table.name, error)
    return result


def counts_in_x(adata: AnnData) -> tuple[Stored, Counts]:
    """Refuse an X whose counts cannot be kept, or are kept already since it is scaled."""
    if adata.isbacked:
        msg = "X is in a file, where the counts cannot be kept"
        raise RefusalError(msg)
    stored = read_stored(adata)
    counts = find_counts(stored, stored.source())
    if counts.is_scaled:
        msg = "adata.X is scaled or corrected"
        raise RefusalError(msg)
    return stored, counts


def _counts_only(adata: AnnData, stored: Stored, counts: Counts) -> Changes:
    return keep_counts(require_certain(counts), stored)[1]


def _counts_and_divisor(adata: AnnData, stored: Stored, counts: Counts) -> Changes:
    if require_certain(counts).divisor is None:
        return {}  # whole numbers that are scaled as they are need not be counts
    return merged(keep_counts(counts, stored)[1], {"obs": {SIZE_FACTOR: counts.divisor}})


def _counts_and_fit(adata: AnnData, stored: Stored, counts: Counts) -> Changes:
    if require_certain(counts).is_logged:
        msg = "adata.X is already log-transformed"
        raise RefusalError(msg)
    kept_in, kept = keep_counts(counts, stored)
    model = model_of(with_depths_of_normalising(counts, stored), stored, refit_subsets=True)
    _, fit_fields = renew_stored_fit(adata, stored, model, counts_kept_in=kept_in)
    notes: Changes = {
        "obs": {SIZE_FACTOR: divisor_or_ones(counts), DAMPING: None},
        "uns": {CORRECTIONS: None},
    }
    return merged(merged(fit_fields, kept), notes)


def _copy(chunk: np.ndarray) -> np.ndarray:
    return chunk.copy()


def _note(call: Call, result: object, step: str, keys: list[str]) -> None:
    """Leave an object as scanpy would unless it has some place in which counts may be."""
    if not call.obeyed.get("inplace", True) or call.obeyed.get("obsm") is not None:
        return
    adata = result if isinstance(result, AnnData) else call.adata
    if SIZE_FACTOR in adata.obs.columns or any(adata.layers) or adata.raw is not None:
        note_correction(adata, step, keys)
