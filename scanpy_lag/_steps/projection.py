"""Place cells in the PCA space of a reference."""

from dataclasses import replace

import numpy as np

from .._fit.batches import against_reference
from .._fit.model import LatentModel
from .._fit.pca_space import read_numbers
from .._messages import listing, warn
from .._model.kernels.parallel import one_blas_thread
from .._model.pca.embedding import embed
from .._model.types import Floats, Ints
from .._store.batch_effects import BatchEffects
from .._store.fit_record import FitOptions
from .._store.pca_record import PcaSpace


def project(
    model: LatentModel, space: PcaSpace, batch_key: str | None = None
) -> tuple[Ints, Floats, Floats, BatchEffects | None]:
    """Give the model's genes that the space has, their loadings, the scores, and batch effects."""
    known = len(space.embedding.loadings)
    rows = space.prior.locate(model.genes, model.checked.counts.shape[1])
    genes = np.flatnonzero(rows >= 0)
    if genes.size < known:
        warn(
            f"adata lacks {known - genes.size} of the {known} genes of the reference's PCA; it is "
            "projected without them."
        )
    prior, embedding = space.prior.select(rows[genes]), space.embedding.select(rows[genes])
    options = FitOptions(space.value_options, covariates=prior.covariates)
    model = LatentModel(model.checked.select(genes), options, model.adata)
    if prior.batches is not None:
        batches = against_reference(model, prior.batches, prior.parameters.sigma2, batch_key)
        model = replace(model, batches=batches)
    data = model.observations
    with one_blas_thread:
        scores = embed(data, space.value_options.latent_logs(prior.parameters, data), embedding)
    if (regression := space.regression) is not None:
        if set(regression.columns) <= set(model.adata.obs.columns):  # type: ignore[union-attr]
            terms = regression.terms(read_numbers(model.adata, regression.columns))
            scores -= np.nan_to_num(terms) @ regression.coefficients
        else:
            warn(
                f"The reference's PCA has {listing(regression.columns)} regressed out, which "
                "adata.obs lacks; it is projected as if it had their means."
            )
    return genes, embedding.loadings, scores, model.batches
