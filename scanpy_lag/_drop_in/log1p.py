from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData

from .._analysis.counts.keep_counts import fit_and_keep_counts
from .._analysis.counts.molecules import molecules_if_amplified
from .._analysis.counts.read_counts import read_counts
from .._analysis.fitted.model import LatentModel
from .._checks.messages import warnings_as_log
from .._input.source import find_source
from .._matrix.open import open_matrix
from .._store.commit import Changes, commit, merged
from .._store.formats.corrections import CORRECTIONS, SIZE_FACTOR
from .._store.formats.fit_record import FitOptions
from .fallback import Call, NotApplicableError, refuse_binary, report_fallback
from .forward import replaces

_HARMLESS = {"layer": (None,), "obsm": (None,)}
_HARMLESS |= dict.fromkeys(("base", "copy", "chunked", "chunk_size"))  # type: ignore[arg-type]


@replaces(sc.pp.log1p)
def log1p(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Logarithmise exactly as scanpy does, and fit the latent prior.

    If `X` holds counts, raw or normalised, this also writes ``var["lag_mu"]``,
    ``var["lag_sigma2"]`` and ``obs["lag_depth"]``, and keeps the counts in ``layers["counts"]``.
    """
    call = Call("pp.log1p", sc.pp.log1p, args, kwargs, ("data",))
    if not isinstance(call.adata, AnnData):
        return call.in_scanpy()
    changes = None
    try:
        call.options((), _HARMLESS)
        with warnings_as_log():
            changes = _fit(call.adata)
    except Exception as error:  # whatever the cause, the notebook must go on as with scanpy
        report_fallback(call.name, error)
    result = call.in_scanpy()
    if changes is not None:
        commit(call.adata if result is None else result, changes)
    return result


def _fit(adata: AnnData) -> Changes:
    if adata.isbacked:
        msg = "X is in a file, where the counts cannot be kept"
        raise NotApplicableError(msg)
    source = find_source(adata)
    counts = read_counts(source, open_matrix(source.matrix, source.name), "lag", guess=False)
    if counts.logged:
        msg = "adata.X is already log-transformed"
        raise NotApplicableError(msg)
    refuse_binary(counts)
    counts = molecules_if_amplified(source, counts, "lag")
    model = LatentModel(counts, FitOptions(), adata, adata.var_names)
    factor = np.ones(adata.n_obs) if counts.size_factor is None else counts.size_factor
    notes: Changes = {"obs": {SIZE_FACTOR: factor}, "uns": {CORRECTIONS: None}}
    return merged(fit_and_keep_counts(source, model), notes)
