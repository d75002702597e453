"""The counts and latent logs of a few genes, for plots."""

import numpy as np
from anndata import AnnData

from .._input.columns.covariates import encode
from .._matrix.block_matrix import BlockMatrix
from .._model.types import Floats, Ints
from .._store.fit_fields import StoredFit
from .._store.value_options import ValueOptions


def gene_values(
    adata: AnnData, result: StoredFit, counts: BlockMatrix, genes: Ints, view: ValueOptions
) -> Floats:
    """Compute cells × genes from the counts and the stored prior, whether or not a layer exists."""
    design, pattern = encode(adata, result.prior.covariates)
    transform, cells = view.transform(
        result.prior.parameters[genes], result.offset, design, pattern
    )
    return np.vstack(list(counts.select(genes).map(transform, cells, label="Computing values")))
