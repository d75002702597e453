"""Get a prior for every gene: reuse the one given, and fit what it lacks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._input.covariates import Covariates, learn_covariates
from .._messages import RefusalError, WrongTypeError, listing, warn
from .._model.fit.prior import fit
from .._model.observations import Observations
from .._model.parameters import Parameters
from .._model.types import Mask
from .._store.fit_record import FitOptions
from .._store.named_prior import NamedPrior

_COLLAPSED = 1e-3  # σ² below which a gene that ICM left unconverged counts as collapsed


def reuse_or_fit_prior(
    data: Observations, genes: pd.Index | None, options: FitOptions, given: NamedPrior | None
) -> tuple[NamedPrior, Mask | None]:
    """Give a prior with a row for every gene, and if one was given, which genes it covered."""
    if given is None:
        unit, method = options.value_options.target_sum, options.method or "marginal"
        return NamedPrior(_fit(data, options), genes, unit, method, options.covariates), None
    rows = given.locate(genes, data.counts.shape[1])
    prior, missing = replace(given.select(rows), genes=genes), np.flatnonzero(rows < 0)
    if missing.size and genes is not None:
        warn(
            f"The prior lacks {missing.size} of {rows.size} genes ({listing(genes[missing])}). "
            "They are fitted to this data, so their values are not comparable with the reference."
        )
        options = replace(options, method=given.method or options.method)
        prior.assign(missing, _fit(data.select(missing), options))
    return prior, rows >= 0


def _fit(data: Observations, options: FitOptions) -> Parameters:
    """Fit all genes, and warn of those that collapse."""
    method = options.method or "marginal"
    if not data.offset.any():
        msg = (
            "Every depth is 0, so there is nothing to learn a prior from. Pass counts, or a prior."
        )
        raise RefusalError(msg)
    if method == "icm" and data.pattern is not None:
        msg = 'method="icm" is the paper\'s fit, which has no covariates. Use method="marginal".'
        raise RefusalError(msg)
    fitted = fit(data, method, options.hyperprior)
    if method == "icm" and (n := np.sum(~fitted.converged & (fitted.sigma2 < _COLLAPSED))):
        warn(
            f'method="icm" collapsed {n} of {fitted.mu.size} genes to constants (sigma² near 0). '
            'That is usual on sparse counts; method="marginal" does not collapse.'
        )
    return fitted


def choose_covariates(
    adata: AnnData | None, names: Sequence[str], given: NamedPrior | None, *, remove: bool
) -> Covariates:
    """Take the covariates of the given prior, or else describe the named columns."""
    known = [] if given is None else [each.name for each in given.covariates]
    if remove and not (names or known):
        msg = (
            "remove_covariates=True has nothing to remove. Name columns of obs with "
            "covariates=[...]."
        )
        raise RefusalError(msg)
    if adata is None and (names or known):
        msg = "Covariates are columns of obs, so they need an AnnData. Wrap the matrix in one."
        raise WrongTypeError(msg)
    if given is None:
        return learn_covariates(adata, names)
    if names and set(names) != set(known):
        msg = (
            f"covariates names {listing(names)}, but the prior was fitted with "
            f"{listing(known) or 'none'}. Omit covariates, or fit the prior with these."
        )
        raise RefusalError(msg)
    return given.covariates
