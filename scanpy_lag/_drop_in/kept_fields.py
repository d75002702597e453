"""The fields that the import stores when one of scanpy's steps is about to overwrite X."""

import numpy as np
from anndata import AnnData

from .._counts import policies
from .._counts.find import find_counts
from .._counts.keep_counts import keep_counts
from .._fit.step_input import renew_stored_fit, step_input_of
from .._input.source import find_source
from .._messages import RefusalError
from .._store.commit import Changes, merged
from .._store.corrections import CORRECTIONS, DAMPING, SIZE_FACTOR


def counts_only(adata: AnnData) -> Changes:
    counts = find_counts(find_source(adata), policies.IMPORT_NORMALISE)
    return {"layers": keep_counts(counts).new_layers}


def counts_and_divisor(adata: AnnData) -> Changes:
    counts = find_counts(find_source(adata), policies.IMPORT_TRANSFORM)
    if counts.origin.divisor is None:
        return {}  # whole numbers that are scaled as they are need not be counts
    return {"layers": keep_counts(counts).new_layers, "obs": {SIZE_FACTOR: counts.origin.divisor}}


def counts_and_fit(adata: AnnData) -> Changes:
    counts = find_counts(find_source(adata), policies.IMPORT_LOG1P)
    if counts.origin.logged:
        msg = "adata.X is already log-transformed"
        raise RefusalError(msg)
    kept = keep_counts(counts)
    step = step_input_of(counts, policies.IMPORT_LOG1P, "lag")
    _, fit_fields = renew_stored_fit(step, counts_kept_in=kept.name)
    divisor = np.ones(adata.n_obs) if counts.origin.divisor is None else counts.origin.divisor
    notes: Changes = {"obs": {SIZE_FACTOR: divisor, DAMPING: None}, "uns": {CORRECTIONS: None}}
    return merged(merged(fit_fields, {"layers": kept.new_layers}), notes)
