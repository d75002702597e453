from collections.abc import Sequence
from typing import get_args

from anndata import AnnData
from numpy.typing import ArrayLike, DTypeLike
from scanpy import logging

from .._counts.counts import Counts
from .._counts.depths.molecules import estimate_molecules, molecules_if_amplified
from .._counts.find import ValueKind, find_counts
from .._counts.misfit import refuse_misfit, warn_of_dominant_features
from .._counts.objections import where_counts_are
from .._fit.batches import with_batches
from .._fit.covariates import choose_covariates
from .._fit.factors import check_factors, fit_factors
from .._fit.fields import fields_of
from .._fit.genes import fit_genes, reuse_prior
from .._fit.model import Model
from .._fit.query_batches import check_known_batches, with_batches_of
from .._fit.values import error_bars, posterior_modes
from .._input.arguments import check_hyperprior, check_key, float_type
from .._input.covariates import as_names, read_batches
from .._input.source import Source, like_input
from .._matrix.dense import plan_dense
from .._matrix.open import open_matrix
from .._matrix.stored_values import logged
from .._matrix.types import Matrix
from .._messages import RefusalError, WrongTypeError, require_choice
from .._model.fit.prior import DEFAULT_HYPERPRIOR, Method
from .._prior import Prior, unwrap
from .._steps.log1p import choose_log, fields_beside_logs
from .._steps.reference_states import with_states
from .._store.commit import commit, merged
from .._store.fit_record import FitOptions
from .._store.named_prior import NamedPrior
from .._store.stored import Stored, read_stored
from .._store.value_options import Output, ValueOptions


def latent_log(
    adata: AnnData | Matrix,
    depth_key: str | ArrayLike | None = None,
    *,
    layer: str | None = None,
    key_added: str = "lag",
    output: Output = "nlag",
    target_sum: float = 1e6,
    method: Method = "marginal",
    prior: Prior | AnnData | None = None,
    base: float | None = None,
    dtype: DTypeLike = "float32",
    n_jobs: int | None = None,
    copy: bool = False,
    values: ValueKind = "auto",
    lazy: bool = False,
    covariates: str | Sequence[str] | None = None,
    remove_covariates: bool = False,
    uncertainty: bool = False,
    hyperprior: tuple[float, float] = DEFAULT_HYPERPRIOR,
    n_factors: int | None = None,
    batch_key: str | None = None,
) -> AnnData | Matrix | None:
    """Take the place of :func:`scanpy.pp.log1p`, and add the log of the rate behind each count.

    Each gene's log rate is taken to be normal across cells, and each count a Poisson sample of
    rate × depth. The posterior modes of the log rates go to a new layer.

    If `X` holds normalised counts that are not yet logged, it is logged too, as by :func:`log1p`.
    Carry on with scanpy on `X`, which keeps its zeros. An `X` of raw counts, of logged values or of
    rates is left as it is, and so is one in a backed file.

    .. warning::

       The layer has no zeros, so it is for plots and for a gene's level in a cell. Run scanpy's
       tests, filters and PCA on `X`. :doc:`/compatibility` has the full table.

    Parameters
    ----------
    adata
        Counts, raw or after ``normalize_total`` and ``log1p``: in memory, backed or Dask. A matrix
        or DataFrame of cells × genes works too.
    depth_key
        The column of `obs` that holds library sizes, or a vector of them. The default is each
        row's sum, what normalised rows were divided by, or an earlier call's depths if genes were
        dropped since. Later steps keep to it while the counts are the same.
    layer
        Read this layer instead of `X`, and log it if it holds normalised counts.
    key_added
        The name of the new layer, and the prefix of the other fields.
    output
        ``"nlag"``: log latent counts per `target_sum`. ``"lag"``: log latent counts.
    target_sum
        The unit of rates and of the prior's mean.
    method
        ``"marginal"``, or ``"icm"`` for the paper's iteration, which turns most genes of sparse
        data into constants. See :doc:`/model`.
    prior
        A prior to reuse, or a reference that holds one. Genes that it lacks are fitted, with a
        warning. Its covariates, batches, factors and method carry over; its unit is converted.
        A duplicate gene name that both sides have is refused, unless their genes are identical.
        So is an overlap below a tenth, which usually means symbols against Ensembl ids.
    base
        The base of the logarithms. The prior is always in natural logs.
    dtype
        ``"float32"``, or the slower ``"float64"``.
    n_jobs
        Threads. The default is ``sl.settings.n_jobs``. Results do not depend on it.
    copy
        Return a changed copy, and leave `adata` alone.
    values
        ``"counts"`` takes the values as they are, whole or not. ``"reads"`` is for reads without
        UMIs, as from Smart-seq: it estimates each cell's reads per molecule, and models molecules.
        ``"rates"`` takes them as TPM or the like, and needs `depth_key`. ``"auto"`` recovers
        normalised counts, recognises reads, and raises where it cannot tell. See :doc:`/input`.
    lazy
        Make the layer a Dask array that is computed on demand. Dask input always is.
    covariates
        Columns of `obs`, categorical or numeric, that the prior mean depends on linearly. Missing
        values, constant or collinear columns, and ``method="icm"`` are refused. A numeric one is
        slower, and more so beside `batch_key` or other covariates.
    remove_covariates
        Subtract the covariates' effect, as a count-aware ``regress_out``. That also removes any
        biology that is confounded with them.
    uncertainty
        Add error bars: value ± 1.96 SD is a 95% interval.
    hyperprior
        Mean and SD of the normal prior on each gene's log σ². It matters for few cells or counts.
    n_factors
        Let genes share strength: the prior mean becomes ``mu + W u``, with this many factors `u`
        for each cell. 30 suits most data. The values are then for plots and scores, not for tests
        or correlations. See :doc:`/values`.
    batch_key
        A column of `obs`. Each gene's batch effects are measured within cell states and removed,
        so the values are those of the average batch. They are then not for tests. With `prior`,
        new batches are measured against the reference. See :doc:`/batches`.

    Returns
    -------
    The values, for a matrix or DataFrame. Otherwise None, or the copy, with these fields:

    ``layers["lag"]``
        The latent logs. An empty cell gets the prior mean.
    ``X``, ``uns["log1p"]``, ``layers["counts"]``, …
        For normalised counts: what :func:`log1p` writes.
    ``var["lag_mu"]``, ``var["lag_sigma2"]``, ``var["lag_converged"]``, ``var["lag_mu_bias"]``
        The prior, whether its fit converged, and the estimated upward bias of mu (0 under ICM).
    ``obs["lag_depth"]``, ``obs["lag_spot_check"]``, ``obs["lag_prior_check"]``, ``uns["lag"]``
        The depths used, marks by which later steps know the counts and the prior, and the options.
    ``obs["lag_factor"]``
        For logged input and rates: what turns each row into counts.
    ``obs["lag_reads_per_molecule"]``, ``var["lag_read_profile"]``
        For reads: what the counts and depths were divided by, and what that was estimated from.
    ``var["lag_from_prior"]``
        With `prior`: whether it had the gene.
    ``varm["lag_beta"]``
        With `covariates`: the coefficients, named in ``uns["lag"]["beta_columns"]``.
    ``obsm["lag_factors"]``, ``varm["lag_loadings"]``, ``varm["lag_factor_model"]``
        With factors: `u`, `W`, and what it takes to find the factors of other cells.
    ``varm["lag_batch_effects"]``, ``varm["lag_batch_model"]``
        With batches: their effects, named in ``uns["lag"]["batches"]["names"]``, and what it takes
        to measure a new one.
    ``layers["lag_sd"]``, ``var["lag_mu_se"]``
        With `uncertainty`: the error of each value, and of each gene's mu.

    Examples
    --------
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> sl.pp.latent_log(adata, depth_key="n_counts")
    >>> adata.layers["lag"].shape
    (700, 765)
    >>> bool(adata.var.loc["GNLY", "lag_sigma2"] > adata.var["lag_sigma2"].median())
    True
    """
    # 1. Read the object. Check the arguments, and that the result fits in memory, before any work.
    check_key(key_added, "key_added")
    stored = read_stored(adata, key_added)
    source = stored.source(layer)
    _check_destination(stored, source, uncertainty=uncertainty)
    require_choice(method, get_args(Method), "method")
    value_options = ValueOptions(target_sum, output, base, remove_covariates)
    precision = float_type(dtype)
    reused = None if prior is None else unwrap(prior, key_added).in_unit(target_sum)
    if batch_key is not None:
        _check_batch_key(stored, batch_key, method)
    terms = choose_covariates(stored.obs, as_names(covariates), reused, remove=remove_covariates)
    options = FitOptions(value_options, method, check_hyperprior(hyperprior), terms)
    matrix = open_matrix(source.matrix, source.name, n_jobs=n_jobs)
    check_factors(n_factors, matrix.shape, method, reused)
    lazy = plan_dense(matrix, precision, lazy=lazy, n_layers=2 if uncertainty else 1)

    # 2. Find the counts and depths.
    try:
        counts = find_counts(
            stored, source, n_jobs=n_jobs, values=values, depth_key=depth_key, target_sum=target_sum
        )
        _refuse_scaled_input(counts, stored)
    except RefusalError as error:
        raise type(error)(f"{error}{where_counts_are(stored, source)}") from None
    refuse_misfit(counts, values, f'obs["{depth_key}"]' if isinstance(depth_key, str) else None)
    warn_of_dominant_features(counts)
    _say_how_counts_were_found(counts)
    if values == "reads":
        counts = estimate_molecules(counts, reused)
    elif values == "auto":
        counts = molecules_if_amplified(counts, reused)

    # 3. Fit the genes, after measuring any batch effects.
    if batch_key is not None and reused is not None:
        # A new batch is compared with the reference within clusters of like cells, its states.
        reused = with_states(reused, prior, key_added, n_jobs)
    model = fit_factors(_fit(Model(counts, options, stored.obs), batch_key, reused), n_factors)

    # 4. Compute the values.
    latent_logs = posterior_modes(model, precision, lazy=lazy)
    if not isinstance(adata, AnnData):
        return like_input(adata, latent_logs)
    errors = error_bars(model, precision, lazy=lazy) if uncertainty else None

    # 5. Store them, with the logs of the input if it is normalised counts.
    if not _should_log(counts, is_in_file=adata.isbacked and layer is None):
        changes = fields_of(adata, stored, model, layer=latent_logs, errors=errors)
        return commit(adata, changes, copy=copy)
    log = choose_log(source, counts, base)
    kept_in, beside = fields_beside_logs(counts, stored, log, layer)
    changes = fields_of(
        adata, stored, model, layer=latent_logs, errors=errors, counts_kept_in=kept_in
    )
    changes = merged(merged(changes, beside), {"uns": {"log1p": {"base": base}}})
    logs = logged(source.matrix, log, matrix.n_jobs)
    logging.info(f'Logged {source.name}, and kept its counts in adata.layers["{kept_in}"].')
    if layer is None:
        return commit(adata, changes, x=logs, copy=copy)
    return commit(adata, merged(changes, {"layers": {layer: logs}}), copy=copy)


def _say_how_counts_were_found(counts: Counts) -> None:
    name, holder = counts.source.name, counts.holder.source.name
    if counts.kind != "counts":
        origin = "its values" if holder == name else holder
        logging.info(f"{name} is {counts.kind}; recovered the counts behind it from {origin}.")
    if counts.estimate is not None:
        logging.info(counts.estimate)


def _should_log(counts: Counts, *, is_in_file: bool) -> bool:
    if counts.kind == "normalised" and is_in_file:
        logging.warning("adata.X is in a file, so it was not logged. sl.pp.log1p can do that.")
    return counts.kind == "normalised" and not is_in_file


def _refuse_scaled_input(counts: Counts, stored: Stored) -> None:
    """Only an X that this package has logged may have been scaled or changed since."""
    was_logged_by_us = counts.source.is_x and stored.notes.size_factor is not None
    if (counts.is_scaled or counts.kind == "changed") and not was_logged_by_us:
        msg = f"{counts.source.name} is scaled, corrected or log-transformed. Pass the raw counts."
        raise RefusalError(msg)


def _fit(model: Model, batch_key: str | None, reused: NamedPrior | None) -> Model:
    """Measure the batches against the prior that is reused, or else among themselves."""
    if reused is not None:
        check_known_batches(model, reused, batch_key)
        return reuse_prior(with_batches_of(reused, model, batch_key), reused)
    return fit_genes(model if batch_key is None else with_batches(model, batch_key))


def _check_batch_key(stored: Stored, batch_key: str, method: Method) -> None:
    read_batches(stored.obs, batch_key)  # which refuses a missing column or missing labels
    if method == "icm":
        msg = 'method="icm" is the paper\'s fit, which has no batches. Use method="marginal".'
        raise RefusalError(msg)


def _check_destination(stored: Stored, source: Source, *, uncertainty: bool) -> None:
    if source.layer in (stored.key, f"{stored.key}_sd"):
        msg = (
            f'key_added="{stored.key}" would overwrite the input, {source.name}. Choose another '
            "name."
        )
        raise RefusalError(msg)
    if uncertainty and stored.obs is None:
        msg = (
            "uncertainty=True adds a second layer, so it needs an AnnData. Wrap the matrix in one."
        )
        raise WrongTypeError(msg)
