import numpy as np
import scanpy as sc

import scanpy_lag as sl
from tests.checks import close, refused


def test_depth_dependence(fitted):
    with refused(fitted, "Run sl.pp.pca"):
        sl.pl.depth_dependence(fitted)
    sl.pp.pca(fitted)
    bars = sl.pl.depth_dependence(fitted, 4, show=False).containers
    sc.pp.normalize_total(fitted)
    for drawn, scores in zip(
        bars, (sc.pp.pca(sc.pp.log1p(fitted.X), 4), fitted.obsm["X_pca"][:, :4]), strict=True
    ):
        close(
            drawn.datavalues,
            np.abs(np.corrcoef(np.log(fitted.obs["lag_depth"]), scores.T)[0, 1:]),
            1e-3,
        )
