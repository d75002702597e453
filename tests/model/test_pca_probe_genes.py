"""Under a numeric covariate, the PCA through probe genes is that of the dense values."""

import numpy as np
import pytest

import scanpy_lag as sl
from scanpy_lag._model.pca import embedding, probe_genes
from tests import data
from tests.checks import close


@pytest.mark.parametrize("options", [{}, {"remove_covariates": True}])
def test_probe_genes_give_the_pca_of_the_dense_values(options, monkeypatch):
    rng, adata = np.random.default_rng(0), data.simulate_types(600, 1100, median_depth=200)
    adata = data.thin(adata, np.arange(600) > 0, rng)
    adata.obs["share"] = adata.obsm["state"][:, 0] + rng.gamma(2, 2, 600)
    sl.pp.latent_log(adata, covariates="share", lazy=True, **options)
    wide = []

    def probe(matrix, observed):
        probed = probe_genes.with_probe_genes(matrix, observed)
        wide.append(probed.widen(observed.counts.head(), observed.cells))
        return probed

    def run(prober):
        monkeypatch.setattr(embedding, "with_probe_genes", prober)
        found = sl.pp.pca(adata, 3, copy=True)
        return found.obsm["X_pca"], found.varm["PCs"], 1000 * found.uns["pca"]["variance_ratio"]

    for quick, exact in zip(run(probe), run(lambda matrix, _: matrix), strict=True):
        close(quick, exact, 1e-3)
    # The excess must be about as sparse as the counts, or nothing would be gained.
    assert wide[0][:, : adata.n_vars].nnz < 1.2 * adata.X.nnz
