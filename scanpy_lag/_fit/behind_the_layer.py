"""The input of a step that is about the layer of `latent_log`, by `layer=` or `lag_key=`.

The counts are read where `latent_log` found them, if they are still there. That spares a pass over
the layer, which is dense and may be lazy. Otherwise they are recovered from the layer itself.
"""

import numpy as np
from anndata import AnnData

from .._counts import policies
from .._counts.policies import Policy
from .._input.source import find_source
from .._messages import RefusalError, warn
from .._model.types import Ints
from .._store.fit_record import read_record
from .step_input import StepInput, StepSearch, fit_as_in_layer
from .step_messages import warn_of_what_is_ignored, x_has_no_counts
from .values import posterior_modes

_COMPARED_CELLS = 100  # on which the layer is compared with the counts


def behind_the_latent_layer(search: StepSearch, policy: Policy, *, verify_layer: bool) -> StepInput:
    """With `verify_layer`, the user has named the layer, so it must match the counts."""
    counts_layer = _layer_of_the_counts(search)
    try:
        # The counts are found as `latent_log` found them, even for `scanpy_lag.scanpy`.
        step = search.find(find_source(search.adata, counts_layer), policies.STEP)
    except RefusalError as error:
        if recovered := _from_the_layer_alone(search, policy):
            return recovered
        if policy.may_guess and counts_layer is None:
            raise x_has_no_counts(search.adata, search.key, error) from None
        raise
    if not verify_layer or _layer_is_unchanged(step, search.genes):
        return step
    return _from_the_layer_alone(search, policy) or _despite_the_layer(step, policy)


def _layer_of_the_counts(search: StepSearch) -> str | None:
    """Name the layer that holds the stored fit's counts. None stands for X."""
    adata, record = search.adata, read_record(search.adata, search.key)
    if record is not None and record.layer and record.layer in adata.layers:
        return record.layer
    return "counts" if adata.X is None and "counts" in adata.layers else None


def _layer_is_unchanged(step: StepInput, genes: Ints | None) -> bool:
    adata: AnnData = step.model.adata
    if step.key not in adata.layers or step.prior is None:
        return False
    genes = np.arange(adata.n_vars) if genes is None else genes
    sample, rows = fit_as_in_layer(step, genes).sample(_COMPARED_CELLS)
    values = adata.layers[step.key][rows][:, genes]
    if values.dtype.kind != "f":
        return False
    return np.allclose(np.asarray(values), posterior_modes(sample), atol=2e-3)


def _from_the_layer_alone(search: StepSearch, policy: Policy) -> StepInput | None:
    """Find the counts if the layer is what `latent_log` wrote, scaled since or not."""
    try:
        step = search.find(find_source(search.adata, search.key), policies.LATENT_LAYER)
    except RefusalError:
        return None
    if step.counts.origin.written_by != search.key:
        return None
    if policy.warns_of_corrections:
        warn_of_what_is_ignored(step)
    return step


def _despite_the_layer(step: StepInput, policy: Policy) -> StepInput:
    """The layer was changed in another way. Go on with a warning, or refuse if we may not guess."""
    adata: AnnData = step.model.adata
    cause = f'adata.layers["{step.key}"] is not what latent_log wrote for these counts'
    if not policy.may_guess:
        raise RefusalError(cause)
    if step.key in adata.layers:
        warn(f"{cause}. This step ignores it, and reads {step.counts.origin.holder.name}.")
    return step
