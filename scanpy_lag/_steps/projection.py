"""Place cells in the PCA space of a reference."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._fit.model import Model
from .._fit.pca_space import numeric_columns
from .._fit.query_batches import with_batches_of
from .._messages import MissingKeyError, listing, warn
from .._model.kernels.parallel import one_blas_thread
from .._model.pca.embedding import embed
from .._model.types import Floats, Ints
from .._store.batch_effects import BatchEffects
from .._store.fit_record import FitOptions
from .._store.pca_record import PcaSpace, ScoreRegression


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
        warn(
            f"adata lacks {n_known - genes.size} of the {n_known} genes of the reference's PCA. "
            "It is projected without them, and its scores are scaled to make up for that."
        )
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
