"""The model that a step such as PCA works on: when it reuses the stored prior, and when it refits.

`latent_log` itself always fits anew, unless it is passed `prior=`. docs/input.md sums up the cases
for users. With `scanpy.settings.verbosity = 4`, the log names the case that applied to an object.
"""

from dataclasses import replace

import numpy as np
from anndata import AnnData
from scanpy import logging

from .._counts.counts import Counts
from .._counts.depths.molecules import divide_into_molecules, molecules_if_amplified
from .._counts.for_step import counts_for_step, say_which_counts
from .._counts.misfit import refuse_misfit
from .._messages import RefusalError, warn
from .._store.commit import Changes
from .._store.fingerprints.cells import is_another_prior, keys_with_mixed_priors
from .._store.fit_fields import checksum, read_prior
from .._store.fit_record import FitOptions
from .._store.named_prior import NamedPrior
from .._store.ownership import CollisionError
from .._store.stored import Stored
from .batches import with_batches
from .covariates import options_for_other_cells
from .fields import fields_of
from .genes import fit_genes, reuse_prior
from .model import Model
from .query_batches import with_batches_of


def find_model(
    stored: Stored, layer: str | None = None, *, use_raw: bool = False, n_jobs: int | None = None
) -> Model:
    """Find the counts for a step of `sl`, and give their model."""
    return model_of(counts_for_step(stored, layer, use_raw=use_raw, n_jobs=n_jobs), stored)


def model_of(counts: Counts, stored: Stored, *, refit_subsets: bool = False) -> Model:
    """Model these counts with the options of the stored fit, and with its prior if that holds.

    After `latent_log`, a subset keeps the prior so that it agrees with the layer. With
    `refit_subsets` it does not, as scanpy too computes all anew on a subset.
    """
    stored = replace(stored, key=counts.fit_key)
    record, prior = stored.record, _stored_prior(counts, stored)
    say_which_counts(counts, stored)
    _warn_of_joined_layers(stored)
    is_unchanged = _has_fitted_counts_and_depths(counts, stored)
    if not is_unchanged:  # Unchanged counts were checked when they were fitted.
        refuse_misfit(counts)
    is_of_these_cells = is_unchanged and _has_fitted_cells_and_genes(counts, stored, prior)

    # Follow what the stored fit made of reads if it still holds, or else judge by the counts.
    if record and counts.stored_cells and (record.made_by_latent_log or is_of_these_cells):
        counts = divide_into_molecules(counts, counts.stored_cells.reads_per_molecule)
    else:
        counts = molecules_if_amplified(counts)

    if record is None or prior is None:
        _log_decision(stored, "no_usable_prior", is_reused=False)
        return _model_to_refit(counts, stored)

    has_more_cells_than_fitted = 0 < record.n_cells < counts.depth.size
    if _prior_was_passed_by_the_user(stored):
        case, is_reused = "prior_was_passed_by_the_user", True
    elif not is_unchanged:
        case, is_reused = "counts_or_depths_changed", False
    elif is_of_these_cells:
        case, is_reused = "same_cells_and_genes", True
    elif record.made_by_latent_log and not refit_subsets and not has_more_cells_than_fitted:
        case, is_reused = "subset_after_latent_log", True
    else:
        case, is_reused = "other_cells_or_genes", False
    _log_decision(stored, case, is_reused=is_reused)

    if not is_reused:
        return _model_to_refit(counts, stored)
    of_other_cells = case != "same_cells_and_genes"
    model = Model(counts, record.options, stored.obs, prior_is_of_other_cells=of_other_cells)
    return reuse_prior(with_batches_of(prior, model), prior)


def _log_decision(stored: Stored, case: str, *, is_reused: bool) -> None:
    decision = "reuse" if is_reused else "refit"
    logging.debug(f"scanpy_lag: the prior of {stored.key!r}: {case}, so {decision}")


def _warn_of_joined_layers(stored: Stored) -> None:
    for key in keys_with_mixed_priors(stored.obs):
        if key in stored.layers:
            warn(
                f'adata.layers["{key}"] was joined from samples that were fitted apart, so its '
                "values cannot be compared between them. This step fits the joined counts anew. "
                "To renew the layer, run sl.pp.latent_log on the joined object."
            )


def _model_to_refit(counts: Counts, stored: Stored) -> Model:
    """Carry over the stored fit's options, covariates and batches, as far as obs still has them."""
    record, obs = stored.record, stored.obs
    if record is None or obs is None:
        return Model(counts, FitOptions(), obs)
    model = Model(counts, options_for_other_cells(record.options, obs), obs)
    if record.batches and record.batches["key"] in obs.columns:
        return with_batches(model, record.batches["key"])
    return model


def renew_stored_fit(
    adata: AnnData, stored: Stored, model: Model, *, counts_kept_in: str | None = None
) -> tuple[Model, Changes]:
    """Fit all genes if the object has no fit or a stale one, and list the fields to store.

    The model comes back with the new prior, so that the step need not fit again. No fields are
    listed if their names are taken by data of the user's.
    """
    stored = replace(stored, key=model.counts.fit_key)
    if not _is_stale(stored, model):
        return model, {}
    model = fit_genes(model)
    try:
        return model, fields_of(adata, stored, model, counts_kept_in=counts_kept_in)
    except CollisionError:
        return model, {}


def _is_stale(stored: Stored, model: Model) -> bool:
    """Tell whether a step should store its fit in place of the object's, for the next step."""
    counts, record, source = model.counts, stored.record, model.counts.source
    if model.fitted_prior is not None:
        is_up_to_date = not model.prior_is_of_other_cells or _prior_was_passed_by_the_user(stored)
        if is_up_to_date and _has_fitted_counts_and_depths(counts, stored):
            return False
    # A fit that `latent_log` made is the user's result, and any other is only a cache.
    # `anndata.concat` drops the record, and keeps the layer.
    is_the_users = stored.key in stored.layers if record is None else record.made_by_latent_log
    if is_the_users or counts.written_by == stored.key:
        return False
    # The stored fit is that of X, so one of another matrix may only fill an empty place.
    has_same_genes = stored.x.var_names.equals(source.var_names)  # type: ignore[union-attr]
    return source.is_x or (has_same_genes and record is None)


def _stored_prior(counts: Counts, stored: Stored) -> NamedPrior | None:
    """Give None if the prior is missing, has gaps, or is of other genes, as those of `.raw`."""
    names = stored.x.var_names
    if stored.record is None or names is None or not names.equals(counts.gene_names):
        return None
    try:
        prior = read_prior(stored.x, stored.record, stored.key)
    except RefusalError:
        return None
    # `raw.to_adata()` may have brought back the var of an earlier fit.
    is_another = is_another_prior(stored.obs, stored.key, names, prior.layer_parameters.mu)
    return None if is_another else prior


def _prior_was_passed_by_the_user(stored: Stored) -> bool:
    """`latent_log` was called with `prior=`, to make the values comparable with a reference."""
    return stored.x.var is not None and f"{stored.key}_from_prior" in stored.x.var.columns


def _has_fitted_counts_and_depths(counts: Counts, stored: Stored) -> bool:
    """Tell whether every cell still has the counts and the depth that it was fitted with."""
    cells, reads_per_molecule = counts.stored_cells, counts.matrix.scaling.amplification
    if stored.record is None or cells is None:
        return False
    depth = counts.depth if reads_per_molecule is None else counts.depth * reads_per_molecule
    return np.allclose(cells.library_size, depth, rtol=1e-5, atol=0)


def _has_fitted_cells_and_genes(counts: Counts, stored: Stored, prior: NamedPrior | None) -> bool:
    """Tell whether the object has just the cells and genes that were fitted, in any order."""
    record, cells = stored.record, counts.stored_cells
    return bool(record and cells and prior and record.checksum == checksum(cells, prior))
