from matplotlib import pyplot as plt

import scanpy_lag as sl
from tests.checks import close


def test_prior(fitted):
    assert len(sl.pl.prior(fitted, show=False).texts) == 10
    sl.pp.highly_variable_genes(fitted, 40)
    ax = plt.subplots()[1]
    assert sl.pl.prior(fitted, n_labels=3, ax=ax, show=False) is ax
    assert {text.get_text() for text in ax.texts} == set(
        fitted.var.nsmallest(3, "highly_variable_rank").index
    )
    close(
        ax.collections[1].get_offsets(),
        fitted.var.query("highly_variable")[["lag_mu", "lag_sigma2"]],
    )
