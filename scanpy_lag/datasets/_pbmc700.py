import warnings

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse


def pbmc700() -> AnnData:
    """Give the raw counts of 700 blood cells × 765 genes, from Zheng et al. (2017).

    They are those behind :func:`scanpy.datasets.pbmc68k_reduced`, which ships with scanpy.

    Returns
    -------
    Counts in `X`, the library sizes over all genes in ``obs["n_counts"]``, and the cell types that
    scanpy ships in ``obs["bulk_labels"]``.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scanpy's file is in an old layout
        shipped = sc.datasets.pbmc68k_reduced()
    obs = shipped.obs[["n_counts", "bulk_labels"]].rename_axis(None)
    if "counts" in shipped.layers:  # from scanpy 1.13 on
        counts = shipped.layers["counts"]
    else:
        counts = np.rint(np.expm1(shipped.raw.X.toarray()) * obs[["n_counts"]].to_numpy() / 1e4)
    return AnnData(
        sparse.csr_matrix(counts, dtype=np.float32), obs, shipped.var[[]].rename_axis(None)
    )
