"""The latent logarithm of plain arrays, in the paper's notation."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._counts.counts import as_it_is
from ._counts.objections import require_in_range
from ._counts.summary import MatrixSummary
from ._fit.factors import fit_factors
from ._fit.genes import fit_genes, reuse_prior
from ._fit.model import Model
from ._fit.values import posterior_modes
from ._input.arguments import check_hyperprior
from ._input.depth import read_depth, require_depth_where_counts
from ._input.source import bare_source, like_input, with_known_shape
from ._matrix.dense import plan_dense
from ._matrix.types import Matrix
from ._messages import RefusalError, require_choice
from ._model.fit.prior import DEFAULT_HYPERPRIOR, Method
from ._prior import Prior, unwrap, wrap
from ._store.fit_record import FitOptions
from ._store.named_prior import NamedPrior
from ._store.value_options import Output, ValueOptions


def fit_prior(
    t: Matrix,
    o: ArrayLike,
    *,
    method: Method = "marginal",
    hyperprior: tuple[float, float] = DEFAULT_HYPERPRIOR,
    n_jobs: int | None = None,
) -> Prior:
    """Learn the prior of each feature.

    Parameters
    ----------
    t
        Non-negative counts, whole or not: a vector, or a samples × features matrix, dense, sparse
        or Dask. They are used as given.
    o
        Each sample's offset (depth, exposure), or one for all, used as given. A sample with an
        offset of 0 must have no counts, and takes no part.
    method
        ``"marginal"``, or ``"icm"`` for the paper's iteration. See :doc:`/model`.
    hyperprior
        Mean and SD of the normal prior on log σ², for ``"marginal"``.
    n_jobs
        Threads. The default is ``sl.settings.n_jobs``.

    Returns
    -------
    A prior on ``log(t / o)``: numbers for a vector, vectors for a matrix.

    Examples
    --------
    >>> import numpy as np
    >>> import scanpy_lag as sl
    >>> rng = np.random.default_rng(0)
    >>> t = rng.poisson(10 * np.exp(rng.normal(1.0, 0.5, size=20_000)))
    >>> prior = sl.fit_prior(t, 10)
    >>> print(f"{prior.mu:.1f} {prior.sigma2:.2f}")
    1.0 0.25
    """
    model = fit_genes(_model(t, o, _options("nlag", method, hyperprior), n_jobs))
    return wrap(Prior, replace(model.prior, target_sum=None), scalar=np.ndim(t) == 1)


def nlag(
    t: Matrix,
    o: ArrayLike,
    prior: Prior | None = None,
    *,
    method: Method = "marginal",
    hyperprior: tuple[float, float] = DEFAULT_HYPERPRIOR,
    n_jobs: int | None = None,
) -> Matrix:
    """Compute the normalised latent logarithm: the posterior mode of the log rate.

    Parameters
    ----------
    t, o, method, hyperprior, n_jobs
        As in :func:`fit_prior`.
    prior
        A fixed prior. By default one is learned.

    Returns
    -------
    Dense float64 values in the shape of `t`. A sample with an offset of 0 gets the prior mean.

    Examples
    --------
    A zero says more, the deeper the sample:

    >>> import scanpy_lag as sl
    >>> sl.nlag([0, 0, 0], [0.01, 1, 100], sl.Prior(0, 1)).round(2).tolist()
    [-0.01, -0.57, -3.39]
    """
    return _latent_logs(t, o, prior, _options("nlag", method, hyperprior), n_jobs)


def lag(
    t: Matrix,
    o: ArrayLike,
    prior: Prior | None = None,
    *,
    method: Method = "marginal",
    hyperprior: tuple[float, float] = DEFAULT_HYPERPRIOR,
    n_jobs: int | None = None,
) -> Matrix:
    """Compute the latent logarithm: the log of the latent count, ``nlag + log(o)``.

    Parameters
    ----------
    t, o, method, hyperprior, n_jobs
        As in :func:`fit_prior`.
    prior
        A fixed prior. By default one is learned.

    Returns
    -------
    Dense float64 values in the shape of `t`. A sample with an offset of 0 gets the prior mean plus
    ``log(1e-6)``: one read, where offsets are in millions.

    Examples
    --------
    Large counts give their plain log:

    >>> import numpy as np
    >>> import scanpy_lag as sl
    >>> np.exp(sl.lag([0, 10_000], [1, 10_000], sl.Prior(0, 1))).round(2).tolist()
    [0.57, 10000.0]
    """
    return _latent_logs(t, o, prior, _options("lag", method, hyperprior), n_jobs)


def _options(output: Output, method: Method, hyperprior: tuple[float, float]) -> FitOptions:
    require_choice(method, get_args(Method), "method")
    return FitOptions(ValueOptions(output=output), method, check_hyperprior(hyperprior))


def _latent_logs(
    t: Matrix, o: ArrayLike, prior: Prior | None, options: FitOptions, n_jobs: int | None
) -> Matrix:
    reused = None if prior is None else _prior_without_columns(prior)
    model = _model(t, o, options, n_jobs)
    lazy = plan_dense(model.counts.matrix, np.float64, lazy=False)
    model = fit_genes(model) if reused is None else reuse_prior(model, reused)
    values = posterior_modes(fit_factors(model, None), np.float64, lazy=lazy)
    if isinstance(t, pd.Series):
        return pd.Series(values[:, 0], index=t.index, name=t.name)
    return like_input(t, values) if np.ndim(t) == 2 else values.reshape(-1 if np.ndim(t) else ())


def _prior_without_columns(prior: Prior) -> NamedPrior:
    named = unwrap(prior)
    if named.covariates or named.batches:
        msg = (
            "This prior has covariates or batches, which are columns of obs. Use sl.pp.latent_log."
        )
        raise RefusalError(msg)
    return named


def _model(t: Matrix, o: ArrayLike, options: FitOptions, n_jobs: int | None) -> Model:
    """Take the counts and offsets as they are, without looking for a normalisation to undo."""
    if np.ndim(t) < 2:
        t = (with_known_shape(t) if hasattr(t, "reshape") else np.asarray(t)).reshape(-1, 1)
    source = bare_source(t)
    summary = MatrixSummary(replace(source, name="t"), n_jobs)
    n_samples = summary.matrix.shape[0]
    offset = read_depth(source, None, np.full(n_samples, o) if np.ndim(o) == 0 else o, "o")
    require_in_range(summary)
    require_depth_where_counts(offset, summary.rows.total, source)
    depth = offset.values * options.value_options.target_sum
    counts = replace(as_it_is(summary), depth=depth)
    return Model(counts, options)
