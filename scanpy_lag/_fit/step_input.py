"""What a step such as PCA starts from: a model of the counts, and any prior that it may reuse."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from anndata import AnnData

from .._counts.advice.joined_values import warn_of_mixed_priors
from .._counts.advice.warnings import warn_of_misfit
from .._counts.counts import Counts
from .._counts.depths.molecules import divide_into_molecules, molecules_if_amplified
from .._counts.find import find_counts
from .._counts.policies import Policy
from .._counts.summary import FEW_ROWS
from .._input.source import Source
from .._messages import warn
from .._model.types import Ints
from .._store.commit import Changes
from .._store.fit_record import FitOptions
from .._store.named_prior import NamedPrior
from .._store.ownership import CollisionError
from .batches import with_batches
from .covariates import options_for_other_cells
from .fields import fields_of
from .fit import Fit
from .genes import fit_genes
from .model import Model
from .query_batches import with_batches_of
from .reuse import (
    StoredFit,
    is_fit_of_these_cells,
    prior_to_reuse,
    prior_was_passed_by_the_user,
    should_store_new_fit,
)


@dataclass(frozen=True, kw_only=True)
class StepInput:
    """Nothing is fitted yet. A step selects its genes, and passes `model` and `prior` on."""

    model: Model
    #: The prior to reuse, with a row for each of the model's genes. None if it must be fitted.
    prior: NamedPrior | None
    #: Whether that prior is a reference's, or was fitted to more cells than these.
    prior_is_of_other_cells: bool
    #: The key of the stored fit, such as "lag".
    key: str
    #: Whether the object has no fit or a stale one, so that the step should store its own.
    should_store: bool

    @property
    def counts(self) -> Counts:
        return self.model.counts

    def select(self, genes: Ints) -> Self:
        """Keep some genes, so that only those are fitted."""
        prior = None if self.prior is None else self.prior.select(genes)
        return replace(self, model=self.model.select(genes), prior=prior)

    def with_model(self, model: Model) -> Self:
        """Change the covariates or batches. The prior no longer holds if they are new."""
        if model is self.model:
            return self
        return replace(self, model=model, prior=None, prior_is_of_other_cells=False)


@dataclass(frozen=True)
class StepSearch:
    """What stays the same while several matrices of an object are tried for a step."""

    adata: AnnData
    #: The key of the stored fit.
    key: str
    n_jobs: int | None
    #: The genes that the step will use, or None for all.
    genes: Ints | None

    def find(self, source: Source, policy: Policy) -> StepInput:
        counts = find_counts(source, policy, key=self.key, n_jobs=self.n_jobs, genes=self.genes)
        return step_input_of(counts, policy, self.key)


def step_input_of(counts: Counts, policy: Policy, key: str) -> StepInput:
    """Model these counts with the options of the stored fit, and with its prior if that holds."""
    stored = StoredFit.read(counts, key, policy)
    if counts.origin.reproduces:  # or the search for the counts has warned
        warn_of_mixed_priors(counts.source, is_reproduced=True)
    if not stored.has_these_counts_and_depths:  # or the call that made the fit has warned
        warn_of_misfit(counts, counts.origin.take(FEW_ROWS))
    counts = _reads_as_molecules(stored)
    prior = prior_to_reuse(stored)
    if prior is not None and stored.record is not None:
        model = with_batches_of(prior, Model(counts, stored.record.options, stored.adata))
        of_other_cells = prior_was_passed_by_the_user(stored) or not is_fit_of_these_cells(stored)
    else:
        model, of_other_cells = _model_to_refit(counts, stored), False
    return StepInput(
        model=model,
        prior=prior,
        prior_is_of_other_cells=of_other_cells,
        key=key,
        should_store=should_store_new_fit(stored),
    )


def renew_stored_fit(
    step: StepInput, *, counts_kept_in: str | None = None
) -> tuple[StepInput, Changes]:
    """Fit all genes if the object has no fit or a stale one, and list the fields to store.

    The input comes back with the new prior, so that the step need not fit again. No fields are
    listed if their names are taken by data of the user's.
    """
    if not step.should_store:
        return step, {}
    fit = fit_genes(step.model, reuse=step.prior)
    step = replace(step, prior=fit.prior)
    try:
        fields = fields_of(fit, step.key, counts_kept_in=counts_kept_in)
    except CollisionError:
        return step, {}
    if step.key in fields.get("layers", {}):
        warn(
            f'The counts have changed since adata.layers["{step.key}"] was computed, so it was '
            "removed. Run sl.pp.latent_log again to get it back."
        )
    return step, fields


def fit_as_in_layer(step: StepInput, genes: Ints) -> Fit:
    """Fit some genes as the stored layer has them, with its factors. Tests must not use that."""
    step = step.select(genes)
    fit = fit_genes(step.model, reuse=step.prior)
    adata: AnnData = step.model.adata
    cell_factors = adata.obsm.get(f"{step.key}_factors")
    if fit.prior.factors is None or cell_factors is None or step.should_store:
        return fit
    return replace(fit, cell_factors=np.asarray(cell_factors))


def _reads_as_molecules(stored: StoredFit) -> Counts:
    """Follow what the stored fit made of reads if it still holds, or else judge by the counts."""
    counts, record = stored.counts, stored.record
    if record is None or counts.stored_cells is None:
        return molecules_if_amplified(counts)
    if record.made_by_latent_log or is_fit_of_these_cells(stored):
        return divide_into_molecules(counts, counts.stored_cells.reads_per_molecule)
    return molecules_if_amplified(counts)


def _model_to_refit(counts: Counts, stored: StoredFit) -> Model:
    """Carry over the stored fit's options, covariates and batches, as far as obs still has them."""
    adata, record = stored.adata, stored.record
    if record is None:
        return Model(counts, FitOptions(), adata)
    model = Model(counts, options_for_other_cells(record.options, adata), adata)
    if record.batches and record.batches["key"] in adata.obs.columns:
        return with_batches(model, record.batches["key"])
    return model
