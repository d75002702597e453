"""Find what a step such as PCA works on, from its arguments `layer`, `use_raw` and `lag_key`."""

from dataclasses import replace

import numpy as np
from anndata import AnnData
from scanpy import logging

from .._counts import policies
from .._counts.advice.joined_values import keys_of_joined_values
from .._counts.advice.mixed_transforms import has_mixed_transforms
from .._counts.policies import Policy
from .._input.source import choose_source, find_source, require_anndata
from .._messages import MissingKeyError, RefusalError, listing, warn
from .._model.types import Ints
from .._store.fit_fields import require_record
from .._store.fit_record import FitRecord, fit_keys, read_record
from .step_input import StepInput, StepSearch, fit_as_in_layer
from .values import posterior_modes

_DEFAULT_KEY = "lag"
_COMPARED_CELLS = 100  # on which the layer is compared with the counts


def find_step_input(
    adata: AnnData,
    policy: Policy,
    *,
    key: str = _DEFAULT_KEY,
    layer: str | None = None,
    use_raw: bool = False,
    n_jobs: int | None = None,
    genes: Ints | None = None,
) -> StepInput:
    """Give a model of the counts behind X, `layer` or `.raw`, and any prior that it may reuse.

    `key` is the user's `lag_key`, and `genes` are those that the step will use, if not all.
    """
    require_anndata(adata)
    user_chose_a_fit = key != _DEFAULT_KEY
    if user_chose_a_fit:
        require_record(adata, key)
    elif layer in fit_keys(adata) and layer in adata.layers:
        key = layer  # it is the layer of a fit with another `key_added`
    search = StepSearch(adata, key, n_jobs, genes)

    if layer == key and not use_raw:
        return _behind_the_latent_layer(search, policy, verify_layer=True)
    if layer is None and not use_raw and (user_chose_a_fit or adata.X is None):
        return _behind_the_latent_layer(search, policy, verify_layer=False)

    step = _behind_a_matrix(search, policy, layer, use_raw=use_raw)
    written_by = step.counts.origin.written_by
    if written_by != key and written_by in fit_keys(adata) and not user_chose_a_fit:
        # The matrix holds the values of another fit, so the step follows that fit's options.
        step = replace(search, key=str(written_by)).find(step.counts.source, policy)
    if policy.warns_of_corrections:
        _warn_of_what_is_ignored(step)
    return step


def _behind_a_matrix(
    search: StepSearch, policy: Policy, layer: str | None, *, use_raw: bool
) -> StepInput:
    try:
        return search.find(choose_source(search.adata, layer, use_raw=use_raw), policy)
    except RefusalError as error:
        is_x = layer is None and not use_raw
        if is_x and policy.may_guess:
            raise _x_has_no_counts(search.adata, search.key, error) from None
        raise


def _behind_the_latent_layer(
    search: StepSearch, policy: Policy, *, verify_layer: bool
) -> StepInput:
    """Give the input of a step that is about the layer of `latent_log`, by `layer` or `lag_key`.

    The counts are read where `latent_log` found them, if they are still there. That spares a pass
    over the layer, which is dense and may be lazy. Otherwise they are recovered from the layer.
    With `verify_layer`, the user has named the layer, so it must match the counts.
    """
    counts_layer = _layer_of_the_counts(search)
    try:
        # The counts are found as `latent_log` found them, even for `scanpy_lag.scanpy`.
        step = search.find(find_source(search.adata, counts_layer), policies.STEP)
    except RefusalError as error:
        if recovered := _from_the_layer_alone(search, policy):
            return recovered
        if policy.may_guess and counts_layer is None:
            raise _x_has_no_counts(search.adata, search.key, error) from None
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
        _warn_of_what_is_ignored(step)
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


def _warn_of_what_is_ignored(step: StepInput) -> None:
    """Tell the user if the counts that the step reads lack something that they did to the data."""
    source, origin = step.counts.source, step.counts.origin
    holder, record = origin.holder, read_record(source.adata, step.key)
    if not origin.reproduces and keys_of_joined_values(source.adata):
        return  # the search for the counts has warned of the join, which is the cause
    was_corrected = bool(origin.removed.columns) or not origin.reproduces
    fit_corrects_too = record is not None and record.corrects
    if not origin.reproduces and has_mixed_transforms(step.counts):
        warn(
            f"The cells of {source.name} were transformed in different ways, as when samples are "
            "logged separately and then joined. Genes then differ between samples even where the "
            f"cells do not. This step reads the counts in {holder.name} instead. For scanpy's "
            "functions, put those counts back into X, normalise them, and transform all samples in "
            "one call."
        )
    elif was_corrected and not fit_corrects_too:
        first = "set adata = adata.raw.to_adata(), then" if "adata.raw" in holder.name else "first"
        layer = f', layer="{holder.layer}"' if holder.layer else ""
        warn(
            f"{source.name} has been corrected, imputed or replaced, and this step ignores that: "
            f"it reads the counts in {holder.name}. To remove a covariate, {first} run "
            f"sl.pp.latent_log(adata{layer}, covariates=[...], remove_covariates=True); for "
            f"batches, pass batch_key. To work on {source.name} as it is, use scanpy's function."
        )
    elif record is not None and _fit_is_of_another_layer(step, record):
        if source.layer is None and not source.is_raw:
            warn(
                f"This step reads {source.name}, but latent_log fitted "
                f'adata.layers["{record.layer}"], which has other counts. To work on those, pass '
                f'layer="{record.layer}".'
            )
    elif holder.name != source.name:
        logging.info(f"Took the counts from {holder.name}.")


def _fit_is_of_another_layer(step: StepInput, record: FitRecord) -> bool:
    has_other_counts = step.counts.differ_from_stored_fit
    return has_other_counts and record.made_by_latent_log and not step.should_store


def _x_has_no_counts(adata: AnnData, key: str, error: RefusalError) -> RefusalError:
    """Add to a refusal of X what the user could do about it."""
    cause, keys = str(error), fit_keys(adata)
    if key in keys:
        cause = f'adata no longer holds the counts of adata.uns["{key}"]. {cause}'
    elif keys:
        cause = f"{cause} There are fits under other keys. Name one of {listing(keys)} as lag_key."
    return MissingKeyError(
        f"{cause} To keep the counts at hand, set "
        'adata.layers["counts"] = adata.X.copy() before transforming X.'
    )
