"""Find what a step such as PCA works on, from its arguments `layer`, `use_raw` and `lag_key`."""

import numpy as np
from anndata import AnnData
from scanpy import logging

from .._counts import policies
from .._counts.find import find_counts
from .._counts.policies import Policy
from .._input.source import Source, find_source, raw_source, require_anndata
from .._messages import MissingKeyError, RefusalError, listing, warn
from .._model.types import Ints
from .._store.fit_fields import read_prior
from .._store.fit_record import FitRecord, fit_keys, read_record
from .step_input import StepInput, fit_as_in_layer, step_input_of
from .values import posterior_modes

_COMPARED_CELLS = 100  # on which a layer of latent logs is compared with its fit


def find_step_input(
    adata: AnnData,
    policy: Policy,
    *,
    key: str = "lag",
    layer: str | None = None,
    use_raw: bool = False,
    n_jobs: int | None = None,
    genes: Ints | None = None,
) -> StepInput:
    """Find the counts behind X, `layer` or `.raw`, and decide whether the stored prior holds.

    `genes` are those that the step will use, if not all.
    """
    require_anndata(adata)
    record = read_record(adata, key)
    if record is None and key != "lag":
        read_prior(adata, key)  # raises, and names the keys that there are

    # A step on the latent logs themselves works on the counts that `latent_log` made them from.
    on_latent_logs = not use_raw and _names_the_fit(adata, key, layer)
    counts_layer = _layer_of_the_fit(adata, record) if on_latent_logs else layer
    counts_policy = policies.STEP if on_latent_logs else policy
    try:
        source = _source(adata, counts_layer, use_raw=use_raw)
        counts = find_counts(source, counts_policy, key=key, n_jobs=n_jobs, genes=genes)
    except RefusalError as error:
        if policy.may_guess and not use_raw and counts_layer is None:
            raise _x_has_no_counts(adata, key, error) from None
        raise

    step = step_input_of(counts, counts_policy, key)
    if layer == key:
        _check_latent_layer(step, policy, genes)
    elif policy.warns_of_corrections and not on_latent_logs:
        _warn_of_what_is_ignored(step, record)
    return step


def _names_the_fit(adata: AnnData, key: str, layer: str | None) -> bool:
    """Tell whether the user means the latent logs: by their layer, by `lag_key`, or lacking X."""
    if layer is not None:
        return layer == key
    return key != "lag" or adata.X is None


def _layer_of_the_fit(adata: AnnData, record: FitRecord | None) -> str | None:
    """Name the layer that holds the stored fit's counts. None stands for X."""
    if record is not None and record.layer and record.layer in adata.layers:
        return record.layer
    return "counts" if adata.X is None and "counts" in adata.layers else None


def _source(adata: AnnData, layer: str | None, *, use_raw: bool) -> Source:
    if not use_raw:
        return find_source(adata, layer)
    if layer is not None or adata.raw is None:
        found = "adata.raw is empty" if layer is None else "so is layer"
        msg = f"use_raw is set, and {found}. Omit use_raw."
        raise RefusalError(msg)
    return raw_source(adata)


def _check_latent_layer(step: StepInput, policy: Policy, genes: Ints | None) -> None:
    """Refuse, or warn, if the layer that the user named is no longer what `latent_log` wrote."""
    adata: AnnData = step.model.adata
    if _layer_is_unchanged(step, np.arange(adata.n_vars) if genes is None else genes):
        return
    cause = f'adata.layers["{step.key}"] is not what latent_log wrote for these counts'
    if not policy.may_guess:
        raise RefusalError(cause)
    if step.key in adata.layers:
        warn(f"{cause}. This step ignores it, and reads {step.counts.origin.holder.name}.")


def _layer_is_unchanged(step: StepInput, genes: Ints) -> bool:
    adata: AnnData = step.model.adata
    if step.key not in adata.layers or step.prior is None:
        return False
    sample, rows = fit_as_in_layer(step, genes).sample(_COMPARED_CELLS)
    values = adata.layers[step.key][rows][:, genes]
    if values.dtype.kind != "f":
        return False
    return np.allclose(np.asarray(values), posterior_modes(sample), atol=2e-3)


def _warn_of_what_is_ignored(step: StepInput, record: FitRecord | None) -> None:
    """Tell the user if the counts that the step reads lack something that they did to the data."""
    source, origin = step.counts.source, step.counts.origin
    holder = origin.holder
    was_corrected = any(origin.removed) or not origin.reproduces
    fit_corrects_too = record is not None and record.corrects
    if was_corrected and not fit_corrects_too:
        start = f'adata, layer="{holder.layer}"' if holder.layer else "adata.raw.to_adata()"
        warn(
            f"{source.name} has been corrected, imputed or replaced, and this step ignores that: "
            f"it reads the counts in {holder.name}. To remove a covariate, first run "
            f"sl.pp.latent_log({start}, covariates=[...], remove_covariates=True); for batches, "
            f"pass batch_key. To work on {source.name} as it is, use scanpy's function."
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
    has_other_counts = step.counts.matches_stored_fit is False
    return has_other_counts and record.made_by_latent_log and not step.should_store


def _x_has_no_counts(adata: AnnData, key: str, error: RefusalError) -> RefusalError:
    cause, keys = str(error), fit_keys(adata)
    if key in keys:
        cause = f'adata no longer holds the counts of adata.uns["{key}"]. {cause}'
    elif keys:
        cause = f"{cause} There are fits under other keys. Name one of {listing(keys)} as lag_key."
    return MissingKeyError(
        f"{cause} To keep the counts at hand, set "
        'adata.layers["counts"] = adata.X.copy() before transforming X.'
    )
