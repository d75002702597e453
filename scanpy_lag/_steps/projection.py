"""Place cells in the PCA space of a reference."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._fit.model import Model
from .._fit.pca_space import numeric_columns
from .._fit.query_batches import with_batches_of
from .._messages import MissingKeyError, RefusalError, listing, warn
from .._model.kernels.parallel import one_blas_thread
from .._model.pca.embedding import embed
from .._model.types import Floats, Ints
from .._store.batch_effects import BatchEffects
from .._store.fit_record import FitOptions
from .._store.pca_record import PcaSpace, ScoreRegression

#: A query is refused if the genes that it lacks have over this share of the squared loadings.
_MAX_MISSING = 0.5


class Projection(NamedTuple):
    #: The positions of the query's genes that the space has, and their loadings.
    genes: Ints
    loadings: Floats
    #: Cells × components.
    scores: Floats
    #: The batch effects that were removed from those genes, if any.
    batches: BatchEffects | None


def project(query: Model, space: PcaSpace, batch_key: str | None = None) -> Projection:
    """Compute the query's latent logs under the reference's prior, and their scores on its axes."""
    n_known = len(space.embedding.loadings)
    rows = space.prior.locate(query.counts.gene_names, query.counts.matrix.shape[1])
    genes = np.flatnonzero(rows >= 0)
    if genes.size < n_known:
        _check_missing_genes(space, rows[genes])
    prior, embedding = space.prior.select(rows[genes]), space.embedding.select(rows[genes])
    options = FitOptions(space.value_options, covariates=prior.covariates)
    model = Model(query.counts.select(genes), options, query.obs)
    model = with_batches_of(prior, model, batch_key)
    data = model.observations
    with one_blas_thread:
        scores = embed(data, space.value_options.latent_logs(prior.parameters, data), embedding)
    if space.regression is not None:
        _subtract_regression(scores, space.regression, query.obs)
    return Projection(genes, embedding.loadings, scores, model.batches)


def _check_missing_genes(space: PcaSpace, present: Ints) -> None:
    """A missing gene counts as average in every cell, which draws all cells toward the centre."""
    weight = (space.embedding.loadings**2).sum(axis=1)
    share = 1 - weight[present].sum() / weight.sum()
    lacks = (
        f"adata lacks {weight.size - present.size} of the {weight.size} genes of the reference's "
        f"PCA, which have {share:.0%} of its loadings."
    )
    if share > _MAX_MISSING:
        msg = f"{lacks} Run the reference's PCA again, with the shared genes as mask_var."
        raise RefusalError(msg)
    warn(f"{lacks} It is projected without them.")


def _subtract_regression(scores: Floats, regression: ScoreRegression, obs: pd.DataFrame) -> None:
    missing = [name for name in regression.columns if name not in obs.columns]
    if missing:
        msg = (
            f"The reference's PCA has {listing(missing)} regressed out, which adata.obs lacks. Add "
            "it as the reference has it. A cell with NaN there is placed as if it had the mean."
        )
        raise MissingKeyError(msg)
    terms = regression.terms(numeric_columns(obs, regression.columns))
    scores -= np.nan_to_num(terms) @ regression.coefficients
