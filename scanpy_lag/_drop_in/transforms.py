"""scanpy's steps that overwrite X. Each is scanpy's own, after the counts have been kept."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData

from .._counts import policies
from .._counts.find import find_counts
from .._counts.keep_counts import keep_counts
from .._fit.step_input import renew_stored_fit, step_input_of
from .._input.covariates import as_names
from .._input.source import find_source
from .._matrix.open import is_dask
from .._messages import RefusalError
from .._store.commit import Changes, commit, merged
from .._store.corrections import CORRECTIONS, SIZE_FACTOR, Correction, note_correction
from .fallback import Call, ScanpyWasNamedError, attempt, report_fallback
from .forward import replaces

# The options that older notebooks may give by position.
_NORMALIZE = ("target_sum", "exclude_highly_expressed", "max_fraction", "key_added", "layer")


@replaces(sc.pp.normalize_total)
def normalize_total(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Normalise exactly as scanpy does, and keep the counts of `X` in ``layers["counts"]``."""
    call = Call("pp.normalize_total", sc.pp.normalize_total, args, kwargs, ("adata", *_NORMALIZE))
    return _transform(call, _counts)


@replaces(sc.pp.log1p)
def log1p(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Logarithmise exactly as scanpy does, and fit the latent prior.

    If `X` holds counts, raw or normalised, this also writes ``var["lag_mu"]``,
    ``var["lag_sigma2"]`` and ``obs["lag_depth"]``, and keeps the counts in ``layers["counts"]``.
    """
    call = Call("pp.log1p", sc.pp.log1p, args, kwargs, ("data",))
    return _transform(call, _counts_and_fit, report=True)


@replaces(sc.pp.scale)
def scale(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Scale exactly as scanpy does, and keep the counts behind a normalised `X`."""
    return _transform(Call("pp.scale", sc.pp.scale, args, kwargs, ("data",)), _counts_and_divisor)


@replaces(sc.pp.regress_out)
def regress_out(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Regress out exactly as scanpy does, and note the keys, for PCA to remove them too."""
    call = Call("pp.regress_out", sc.pp.regress_out, args, kwargs, ("adata", "keys", "layer"))
    result = _transform(call, _counts_and_divisor)
    _note(call.adata if result is None else result, "regress_out", as_names(call.arguments["keys"]))
    return result


@replaces(sc.pp.combat)
def combat(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Correct batches exactly as scanpy does, and note the key, for PCA to remove it too."""
    call = Call("pp.combat", sc.pp.combat, args, kwargs, ("adata", "key", "covariates"))
    result, given = _transform(call, _counts_and_divisor), call.arguments
    # Our PCA cannot remove one column while it protects others, so those calls are not noted.
    if result is None and not len(as_names(given.get("covariates"))):
        _note(call.adata, "combat", [given.get("key", "batch")])
    return result


def _transform(
    call: Call, fields_to_keep: Callable[[AnnData], Changes], *, report: bool = False
) -> Any:  # noqa: ANN401
    """List the fields while X still has the counts, let scanpy overwrite X, then store them.

    If there are no counts to keep, scanpy's step runs alone. With `report`, the log says so.
    """
    adata, given = call.adata, call.arguments
    if not isinstance(adata, AnnData) or not given.get("inplace", True):
        return call.in_scanpy()

    changes, error = attempt(lambda: fields_to_keep(_object_with_x_in_memory(call)))
    if changes is not None and is_dask(adata.X):
        # scanpy's tasks write into their chunks, which the kept counts may share.
        commit(adata, {}, x=adata.X.map_blocks(_copy, dtype=adata.X.dtype, meta=adata.X._meta))
    result = call.in_scanpy()
    if error is None:
        commit(adata if result is None else result, changes)
    elif report or not isinstance(error, RefusalError):
        report_fallback(call.name, error)
    return result


def _object_with_x_in_memory(call: Call) -> AnnData:
    """Refuse a call that transforms another matrix than X, or an X in a file."""
    for name in ("layer", "obsm"):
        if (value := call.arguments.get(name)) is not None:
            msg = f"the call has {name}={value!r}"
            raise ScanpyWasNamedError(msg)
    if call.adata.isbacked:
        msg = "X is in a file, where the counts cannot be kept"
        raise RefusalError(msg)
    return call.adata


def _copy(chunk: np.ndarray) -> np.ndarray:
    return chunk.copy()


def _counts(adata: AnnData) -> Changes:
    counts = find_counts(find_source(adata), policies.IMPORT_TRANSFORM)
    return {"layers": keep_counts(counts).new_layers}


def _counts_and_divisor(adata: AnnData) -> Changes:
    counts = find_counts(find_source(adata), policies.IMPORT_TRANSFORM)
    if counts.origin.divisor is None:
        return {}  # whole numbers that are scaled as they are need not be counts
    return {"layers": keep_counts(counts).new_layers, "obs": {SIZE_FACTOR: counts.origin.divisor}}


def _counts_and_fit(adata: AnnData) -> Changes:
    counts = find_counts(find_source(adata), policies.IMPORT_LOG1P)
    if counts.origin.logged:
        msg = "adata.X is already log-transformed"
        raise RefusalError(msg)
    kept = keep_counts(counts)
    step = step_input_of(counts, policies.IMPORT_LOG1P, "lag")
    _, fit_fields = renew_stored_fit(step, counts_kept_in=kept.name)
    divisor = np.ones(adata.n_obs) if counts.origin.divisor is None else counts.origin.divisor
    notes: Changes = {"obs": {SIZE_FACTOR: divisor}, "uns": {CORRECTIONS: None}}
    return merged(merged(fit_fields, {"layers": kept.new_layers}), notes)


def _note(adata: AnnData, step: str, keys: list[str]) -> None:
    """Leave an object as scanpy would unless it has some place in which counts may be."""
    if SIZE_FACTOR in adata.obs.columns or any(adata.layers) or adata.raw is not None:
        note_correction(adata, Correction(step, keys))
