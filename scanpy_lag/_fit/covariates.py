"""Which covariates a model has: those that the user names, or those of an earlier fit."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from .._input.covariates import (
    Covariates,
    learn_covariate,
    learn_covariates,
    refuse_numbered_labels,
)
from .._input.source import column, obs_column
from .._messages import RefusalError, WrongTypeError, listing
from .._store.fit_record import FitOptions
from .._store.named_prior import NamedPrior
from .model import Model


def choose_covariates(
    obs: pd.DataFrame | None, names: Sequence[str], prior: NamedPrior | None, *, remove: bool
) -> Covariates:
    """Take the covariates of the prior that is reused, or else describe the named columns."""
    of_prior = [] if prior is None else [covariate.name for covariate in prior.covariates]
    has_covariates = bool(names or of_prior)
    if remove and not has_covariates:
        msg = (
            "remove_covariates=True has nothing to remove. Name columns of obs with "
            "covariates=[...]."
        )
        raise RefusalError(msg)
    if obs is None and has_covariates:
        msg = "Covariates are columns of obs, so they need an AnnData. Wrap the matrix in one."
        raise WrongTypeError(msg)
    if prior is None:
        covariates = learn_covariates(obs, names)
        for name in names:
            refuse_numbered_labels(obs_column(obs, name, "covariates"))
        return covariates
    _require_same_covariates(names, of_prior)
    return prior.covariates


def _require_same_covariates(names: Sequence[str], of_prior: Sequence[str]) -> None:
    if names and set(names) != set(of_prior):
        msg = (
            f"covariates names {listing(names)}, but the prior was fitted with "
            f"{listing(of_prior) or 'none'}. Omit covariates, or fit the prior with these."
        )
        raise RefusalError(msg)


def options_for_other_cells(options: FitOptions, obs: pd.DataFrame) -> FitOptions:
    """Keep an earlier fit's options, but for covariates that these cells lack or all agree in."""
    names = [each.name for each in options.covariates if each.name in obs.columns]
    varying = [name for name in names if column(obs, name).nunique() > 1]
    return replace(options, covariates=learn_covariates(obs, varying))


def removing_labels(model: Model, labels: Sequence[str]) -> Model:
    """Give a model that removes these categorical columns, beside any that it removes now."""
    if not labels:
        return model
    options = model.options
    removed_now = options.covariates if options.value_options.remove_covariates else ()
    added = [learn_covariate(model.obs, key, "keys", as_labels=True) for key in labels]
    options = replace(
        options,
        value_options=replace(options.value_options, remove_covariates=True),
        method="marginal",
        covariates=(*(each for each in removed_now if each.name not in labels), *added),
    )
    return model.with_design(options, model.batches)
