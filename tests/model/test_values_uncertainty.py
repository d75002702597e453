import numpy as np
import pytest

import scanpy_lag as sl
from tests import data
from tests.checks import close


@pytest.mark.parametrize("sigma2", [0.1, 1, 2.5])
@pytest.mark.parametrize("mean_count", [1, 5, 100])
def test_intervals_cover_the_truth(mean_count, sigma2):
    adata = data.simulate(2000, np.full(20, mean_count), sigma2)
    sl.pp.latent_log(adata, "depth", uncertainty=True)
    covered = np.abs(adata.layers["lag"] - adata.layers["truth"]) < 1.96 * adata.layers["lag_sd"]
    assert 0.93 < covered.mean() < 0.97


@pytest.mark.parametrize("mean_count", [0.1, 2, 50])
def test_the_standard_error_is_the_spread_of_mu(mean_count):
    adata = data.simulate(1000, np.full(400, mean_count), 1.0)
    sl.pp.latent_log(adata, "depth", uncertainty=True)
    var = adata.var
    assert 0.8 < var["lag_mu_se"].mean() / var["lag_mu"].std() < 1.25
    close((var["lag_mu"] - var["lag_mu_bias"] - var["mu"]).mean(), 0, 0.03)


def test_error_bars_follow_the_base_alone(adata):
    plain = sl.pp.latent_log(adata, uncertainty=True, copy=True)
    sl.pp.latent_log(adata, uncertainty=True, base=2, output="lag")
    close(adata.layers["lag_sd"], plain.layers["lag_sd"] / np.log(2))
