"""Fit each gene's prior, that is its mu and sigma², or take it from a prior that is given.

The numerical work is in `_model/fit/`, and `_model/paper.py` states the paper's own iteration.
"""

from dataclasses import replace

import numpy as np

from .._messages import RefusalError, listing, warn
from .._model.fit.prior import fit
from .._model.observations import Observations
from .._model.parameters import Parameters
from .._store.fit_record import FitOptions
from .._store.named_prior import NamedPrior
from .model import Model

_COLLAPSED = 1e-3  # σ² below which a gene that ICM left unconverged counts as collapsed


def fit_genes(model: Model) -> Model:
    """Fit every gene of the model, unless it has a prior already."""
    if model.fitted_prior is not None:
        return model
    options = model.options
    prior = NamedPrior(
        parameters=_fit_parameters(model, options),
        genes=model.counts.gene_names,
        target_sum=model.target_sum,
        method=options.method or "marginal",
        covariates=options.covariates,
        batches=model.batches,
    )
    return model.with_prior(prior)


def reuse_prior(model: Model, reused: NamedPrior) -> Model:
    """Put the prior's genes in the model's order, and fit any that it lacks by its own method.

    `reused` must be in the model's unit. Its genes are matched by name.
    """
    names = model.counts.gene_names
    rows = reused.locate(names, model.counts.matrix.shape[1])
    prior = replace(reused.select(rows), genes=names, batches=model.batches)
    missing = np.flatnonzero(rows < 0)
    if missing.size and names is not None:
        warn(
            f"The prior lacks {missing.size} of {rows.size} genes ({listing(names[missing])}). "
            "They are fitted to this data, so their values are not comparable with the reference."
        )
        options = replace(model.options, method=reused.method or model.options.method)
        prior.assign(missing, _fit_parameters(model.select(missing), options))
    return model.with_prior(prior, from_prior=rows >= 0)


def _fit_parameters(model: Model, options: FitOptions) -> Parameters:
    """Fit each kind of feature with its own depths."""
    kinds = model.counts.feature_kinds
    parts = [_fit_one_kind(model.select(features).observations, options) for features in kinds]
    return Parameters.concatenate(parts)[np.argsort(np.concatenate(kinds))]


def _fit_one_kind(data: Observations, options: FitOptions) -> Parameters:
    method = options.method or "marginal"
    if not data.offset.any():
        msg = (
            "Every depth is 0, so there is nothing to learn a prior from. Pass counts, or a prior."
        )
        raise RefusalError(msg)
    if method == "icm" and data.pattern is not None:
        msg = 'method="icm" is the paper\'s fit, which has no covariates. Use method="marginal".'
        raise RefusalError(msg)
    parameters = fit(data, method, options.hyperprior)
    if method == "icm":
        _warn_of_collapsed_genes(parameters)
    return parameters


def _warn_of_collapsed_genes(parameters: Parameters) -> None:
    collapsed = ~parameters.converged & (parameters.sigma2 < _COLLAPSED)
    if collapsed.any():
        warn(
            f'method="icm" collapsed {collapsed.sum()} of {collapsed.size} genes to constants '
            '(sigma² near 0). That is usual on sparse counts; method="marginal" does not collapse.'
        )
