import numpy as np
from matplotlib import pyplot as plt

import scanpy_lag as sl
from tests import data
from tests.checks import close, refused


def test_gene(fitted):
    counts, depth = data.dense(fitted.X)[:, 3], fitted.obs["lag_depth"].to_numpy()
    nlag = fitted.layers["lag"][:, 3]
    left, right = sl.pl.gene(fitted, "gene3", show=False)
    close(
        left.collections[0].get_offsets(),
        np.c_[np.log1p(counts), nlag + np.log(depth / 1e6)][counts > 0],
    )
    close(right.collections[-1].get_offsets(), np.c_[nlag, depth][counts == 0])
    assert len(sl.pl.gene(fitted, "gene3", ax=plt.subplots()[1], show=False)) == 2
    with refused(fitted, 'Did you mean "gene3"'):
        sl.pl.gene(fitted, "Gene3")
