"""Scores of gene sets warn on the latent logs on which they mislead, and are scanpy's."""

import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import close

GENES = [f"gene{k}" for k in range(10)]
PHASES = {"s_genes": GENES[:5], "g2m_genes": GENES[5:]}


def test_scores_warn_on_the_layer_without_factors(fitted):
    expected = scanpy.tl.score_genes(fitted, GENES, layer="lag", copy=True)
    with pytest.warns(UserWarning, match="scores follow depth.*n_factors=30"):
        sc.tl.score_genes(fitted, GENES, layer="lag")
    close(fitted.obs["score"], expected.obs["score"], 0)


def test_the_remedies_draw_no_warning(fitted):
    logged = data.log_normalised(fitted)
    sc.tl.score_genes(logged, GENES)
    sc.tl.score_genes_cell_cycle(logged, **PHASES)
    sl.pp.latent_log(fitted, n_factors=3)
    sc.tl.score_genes(fitted, GENES, layer="lag")
    assert ("phase" in logged.obs, "score" in fitted.obs) == (True, True)


@pytest.mark.parametrize("n_factors", [None, 3])
@pytest.mark.parametrize("place", ["layer", "X", "raw"])
def test_phases_warn_on_either_layer(adata, n_factors, place):
    sl.pp.latent_log(adata, n_factors=n_factors)
    if place != "layer":
        adata.X = adata.layers["lag"].copy()
    if place == "raw":
        adata.raw = adata.copy()
        adata = adata[:, :200].copy()
    options = {"layer": "lag"} if place == "layer" else {}
    with pytest.warns(UserWarning, match="resting cells are called S or G2M") as caught:
        sc.tl.score_genes_cell_cycle(adata, **PHASES, **options)
    assert [each.category for each in caught].count(UserWarning) == 1
