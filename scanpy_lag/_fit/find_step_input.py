"""Find what a step such as PCA works on, from its arguments `layer`, `use_raw` and `lag_key`."""

from collections.abc import Callable
from functools import partial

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
    if key == "lag" and layer in fit_keys(adata) and layer in adata.layers and not use_raw:
        key = layer  # the layer of a fit under another key
    if key != "lag" and read_record(adata, key) is None:
        read_prior(adata, key)  # raises, and names the keys that there are
    find = partial(_find, key=key, n_jobs=n_jobs, genes=genes)

    if not use_raw and _names_the_fit(adata, key, layer):
        return _behind_the_latent_logs(adata, policy, key, find, layer == key, genes)
    try:
        step = find(choose_source(adata, layer, use_raw=use_raw), policy)
    except RefusalError as error:
        if policy.may_guess and not use_raw and layer is None:
            raise _x_has_no_counts(adata, key, error) from None
        raise
    written_by = step.counts.origin.written_by
    if key == "lag" and written_by not in (None, key):  # follow the fit that the values are of
        step = find(step.counts.source, policy, key=written_by)
    if policy.warns_of_corrections:
        _warn_of_what_is_ignored(step)
    return step


def _find(
    source: Source, policy: Policy, *, key: str, n_jobs: int | None, genes: Ints | None
) -> StepInput:
    counts = find_counts(source, policy, key=key, n_jobs=n_jobs, genes=genes)
    return step_input_of(counts, policy, key)


def _behind_the_latent_logs(
    adata: AnnData,
    policy: Policy,
    key: str,
    find: Callable[[Source, Policy], StepInput],
    names_the_layer: bool,
    genes: Ints | None,
) -> StepInput:
    """Read the counts where `latent_log` found them, or else recover them from its layer.

    That order spares a pass over the layer, which is dense and may be lazy.
    """
    counts_layer = _layer_of_the_fit(adata, read_record(adata, key))
    try:
        step = find(find_source(adata, counts_layer), policies.STEP)
    except RefusalError as error:
        if recovered := _from_the_layer_alone(adata, policy, key, find):
            return recovered
        if policy.may_guess and counts_layer is None:
            raise _x_has_no_counts(adata, key, error) from None
        raise
    if not names_the_layer or _layer_is_unchanged(step, genes):
        return step
    if recovered := _from_the_layer_alone(adata, policy, key, find):
        return recovered

    cause = f'adata.layers["{key}"] is not what latent_log wrote for these counts'
    if not policy.may_guess:
        raise RefusalError(cause)
    if key in adata.layers:
        warn(f"{cause}. This step ignores it, and reads {step.counts.origin.holder.name}.")
    return step


def _from_the_layer_alone(
    adata: AnnData, policy: Policy, key: str, find: Callable[[Source, Policy], StepInput]
) -> StepInput | None:
    try:
        step = find(find_source(adata, key), policies.LATENT_LAYER)
    except RefusalError:
        return None
    if step.counts.origin.written_by != key:
        return None
    if policy.warns_of_corrections:
        _warn_of_what_is_ignored(step)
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


def choose_source(adata: AnnData, layer: str | None, *, use_raw: bool) -> Source:
    """Give X, the layer or `.raw`."""
    if not use_raw:
        return find_source(adata, layer)
    if layer is not None or adata.raw is None:
        found = "adata.raw is empty" if layer is None else "so is layer"
        msg = f"use_raw is set, and {found}. Omit use_raw."
        raise RefusalError(msg)
    return raw_source(adata)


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


def _warn_of_what_is_ignored(step: StepInput) -> None:
    """Tell the user if the counts that the step reads lack something that they did to the data."""
    source, origin = step.counts.source, step.counts.origin
    holder, record = origin.holder, read_record(source.adata, step.key)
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
