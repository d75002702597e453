"""Names with dollar signs stay text in every plot."""

import io

import pytest
from matplotlib import pyplot as plt
from matplotlib.text import Text

import scanpy_lag as sl
import scanpy_lag.scanpy as sc

NAME = "$x^{$"
PLOTS = {
    "gene": lambda adata: sl.pl.gene(adata, NAME, show=False),
    "prior": lambda adata: sl.pl.prior(adata, n_labels=adata.n_vars, show=False),
    "dotplot": lambda adata: sl.pl.dotplot(adata, NAME, "label", show=False),
    "drawn later": lambda adata: sl.pl.dotplot(adata, NAME, "label", return_fig=True).make_figure(),
    "the import": lambda adata: sc.pl.dotplot(adata, NAME, "label", layer="lag", show=False),
}


@pytest.mark.parametrize("plot", PLOTS.values(), ids=list(PLOTS))
def test_a_name_that_is_no_valid_formula(adata, plot):
    adata = adata[:, :10].copy()
    adata.var_names = [NAME, *adata.var_names[1:]]
    adata.obs["label"] = (adata.obs["label"].astype(str) + NAME).astype("category")
    sl.pp.latent_log(adata, "depth")
    plot(adata)
    plt.gcf().savefig(io.BytesIO())
    assert NAME in [each.get_text() for each in plt.gcf().findobj(Text)]
