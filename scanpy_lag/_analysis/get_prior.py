"""Get a prior for every gene: reuse the one given, and fit what it lacks."""

import numpy as np

from .._checks.messages import listing, warn
from .._input.source import Source
from .._model.counts import Counts
from .._model.design import Design
from .._model.fit.prior import Method, fit
from .._model.parameters import Parameters
from .._model.types import Floats, Ints, Mask
from .._store.named_prior import NamedPrior

_COLLAPSED = 1e-3  # σ² below which a gene that ICM left unconverged counts as collapsed


def fit_all_genes(
    counts: Counts,
    offset: Floats,
    method: Method,
    hyperprior: tuple[float, float],
    design: Design | None = None,
    pattern: Ints | None = None,
) -> Parameters:
    """Fit all genes, and warn of those that collapse."""
    if not offset.any():
        msg = (
            "Every depth is 0, so there is nothing to learn a prior from. Pass counts, or a prior."
        )
        raise ValueError(msg)
    if method == "icm" and pattern is not None:
        msg = 'method="icm" is the paper\'s fit, which has no covariates. Use method="marginal".'
        raise ValueError(msg)
    fitted = fit(
        counts, offset, method=method, hyperprior=hyperprior, design=design, pattern=pattern
    )
    if method == "icm" and (n := np.sum(~fitted.converged & (fitted.sigma2 < _COLLAPSED))):
        warn(
            f'method="icm" collapsed {n} of {counts.shape[1]} genes to constants (sigma² near 0). '
            'That is usual on sparse counts; method="marginal" does not collapse.'
        )
    return fitted


def reuse_or_fit_prior(
    source: Source,
    counts: Counts,
    offset: Floats,
    prior: NamedPrior | None,
    method: Method,
    hyperprior: tuple[float, float],
    design: Design | None = None,
    pattern: Ints | None = None,
) -> tuple[Parameters, Mask | None]:
    """Give a prior for every gene, and if `prior` was given, which genes it covered."""
    if prior is None:
        return fit_all_genes(counts, offset, method, hyperprior, design, pattern), None
    rows = prior.locate(source.var_names, counts.shape[1])
    parameters, missing = prior.parameters[rows], np.flatnonzero(rows < 0)
    if missing.size and source.var_names is not None:
        warn(
            f"The prior lacks {missing.size} of {rows.size} genes "
            f"({listing(source.var_names[missing])}). They are fitted to this data, so their "
            "values are not comparable with the reference."
        )
        method = prior.method or method
        parameters.assign(
            missing,
            fit_all_genes(counts.select(missing), offset, method, hyperprior, design, pattern),
        )
    return parameters, rows >= 0
