"""What a step tells the user about the counts that it found, or did not find."""

from anndata import AnnData
from scanpy import logging

from .._messages import MissingKeyError, RefusalError, listing, warn
from .._store.fit_record import FitRecord, fit_keys, read_record
from .step_input import StepInput


def warn_of_what_is_ignored(step: StepInput) -> None:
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


def x_has_no_counts(adata: AnnData, key: str, error: RefusalError) -> RefusalError:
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
