"""Under a numeric covariate, a few weighted cells stand for each gene's zeros."""

import numpy as np
import pytest

import scanpy_lag as sl
from scanpy_lag._model import observations
from scanpy_lag._model.compress import cells
from tests import data
from tests.checks import close


@pytest.mark.parametrize("names", [["share"], ["share", "sex"]])
def test_the_fit_is_that_of_all_cells(names, monkeypatch):
    rng, n_cells = np.random.default_rng(0), 1500
    share = rng.gamma(4, 0.5, n_cells)
    # Some effects are too steep for the representatives, and some genes have hardly any zeros.
    effects = np.resize([0, 0.3, -0.8, -4], 40)
    mean_counts = np.geomspace(0.02, 30, 40)
    adata = data.simulate(n_cells, mean_counts, 0.5, effect=np.outer(share - 1, effects))
    share[0] = 15
    adata.obs["share"], adata.obs["sex"] = share, rng.choice(["f", "m"], n_cells)
    monkeypatch.setattr(cells, "_CELLS_AT_ONCE", 1000)
    found = []

    def find(*arguments):
        found.append(cells.find_representatives(*arguments))
        return found[-1]

    def run(finder):
        monkeypatch.setattr(observations, "find_representatives", finder)
        fitted = sl.pp.latent_log(adata, "depth", covariates=names, copy=True)
        scores = sl.pp.pca(fitted, 2, copy=True).obsm["X_pca"]
        return fitted.var["lag_mu"], fitted.varm["lag_beta"], fitted.var["lag_sigma2"], scores

    for quick, exact in zip(run(find), run(lambda *_: None), strict=True):
        close(quick, exact, 1e-3)
    assert 20 < found[0].cells.size < n_cells / 5
