import numpy as np
import pytest

import scanpy_lag as sl
from tests import data
from tests.checks import close, refused, untouched


def pairs(correlation, mean_count=1.0, n_cells=4000, n_pairs=30, depth_sd=0.5):
    """Simulate genes of which 0 and 1 are correlated, 2 and 3, and so on."""
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], (n_cells, n_pairs))
    depth = np.rint(5000 * rng.lognormal(0, depth_sd, n_cells))
    mu = np.log(mean_count * 1e6 / depth.mean()) - 0.4
    adata = data.from_log_rates(mu + 0.8**0.5 * z.reshape(n_cells, -1), depth, rng)
    sl.pp.latent_log(adata, "depth")
    return adata


@pytest.mark.parametrize("truth", [0.6, -0.4])
def test_a_true_correlation_and_its_error(truth):
    adata = pairs(truth)
    with untouched(adata):
        r, se = (
            np.diag(t, 1)[::2]
            for t in sl.tl.gene_correlation(adata, adata.var_names, return_se=True)
        )
    close(r.mean(), truth, 0.05)
    assert np.mean(np.abs(r - truth) < 0.1) > 0.85
    assert 0.6 < np.sqrt(np.mean(((r - truth) / se) ** 2)) < 1.4


def test_independent_genes_at_uneven_depth():
    adata = pairs(0, depth_sd=1.2)
    r = sl.tl.gene_correlation(adata, adata.var_names)
    close(np.diag(r), 1, 0)
    close(r.to_numpy()[np.triu_indices(60, 1)].mean(), 0, 0.01)


def test_rare_genes_are_nan():
    adata = data.simulate(1000, [2, 2, 0.003, 1e-9], 0.8)
    sl.pp.latent_log(adata, "depth")
    known = sl.tl.gene_correlation(adata, adata.var_names).notna()
    close(known, np.outer(*[[1, 1, 0, 0]] * 2), 0)


def test_from_logged_values_and_with_bad_names(adata):
    genes = ["gene3", "gene1"]
    close(
        sl.tl.gene_correlation(data.log_normalised(adata), genes).fillna(9),
        sl.tl.gene_correlation(adata, genes).fillna(9),
    )
    with refused(adata, "Did you mean"):
        sl.tl.gene_correlation(adata, ["Gene3"])


@pytest.mark.parametrize(
    ("shares", "off", "on", "tolerance"),
    [
        ([0.5, 0.3, 0.2], [-3, -3], [[4, 0], [0, 4]], 0.05),
        ([0.98, 0.02, 0], [-4, 1], [[6, 1.2], [0, 0]], 0.1),
    ],
    ids=["markers of two types", "a rare marker"],
)
def test_mixed_cell_types(shares, off, on, tolerance):
    rng = np.random.default_rng(0)
    logs = np.add(off, [[0, 0], *on])[rng.choice(3, 3000, p=shares)]
    logs = np.tile(logs, 10) + rng.normal(0, 0.45, (3000, 20))
    adata = data.from_log_rates(logs + np.log(500), 2000 * rng.lognormal(0, 0.4, 3000), rng)
    sl.pp.latent_log(adata, "depth")
    r, se = (
        np.diag(t, 1)[::2] for t in sl.tl.gene_correlation(adata, adata.var_names, return_se=True)
    )
    truth = np.diag(np.corrcoef(logs.T), 1)[::2]
    close(r, truth, tolerance)
    assert np.mean(np.abs(r - truth) < 2 * se) >= 0.9


def test_errors_cover_the_bias_of_rare_genes():
    adata = pairs(-0.6, mean_count=0.3)
    r, se = (
        np.diag(t, 1)[::2] for t in sl.tl.gene_correlation(adata, adata.var_names, return_se=True)
    )
    assert np.nanmean(np.abs(r + 0.6) < 2 * se) > 0.8


def test_blood_markers(public):
    adata = public("pbmc3k", 3)
    r = sl.tl.gene_correlation(adata, ["PPBP", "ACTB", "LYZ", "MALAT1", "CD3D", "CD79A", "MS4A1"])
    assert -0.1 < r.loc["PPBP", "ACTB"] < 0.5
    assert -0.8 < r.loc["LYZ", "MALAT1"] < -0.2
    assert -0.6 < r.loc["CD3D", "CD79A"] < -0.2 < 0.8 < r.loc["CD79A", "MS4A1"]
    close(sl.tl.gene_correlation(adata, ["CD79A", "CD3D"]).iloc[0, 1], r.loc["CD3D", "CD79A"], 1e-9)
