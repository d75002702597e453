"""Measures of neighbour graphs and marker tests. docs/benchmarks.md defines them."""

import numpy as np
import scanpy as sc
from sklearn.neighbors import NearestNeighbors

COMPONENTS = (10, 30)


def neighbours(scores, k):
    return NearestNeighbors(n_neighbors=k, algorithm="brute").fit(scores).kneighbors()[1]


def purity(scores, labels, components=COMPONENTS):
    labels, k = np.asarray(labels), min(30, len(scores) // 25)
    codes = np.unique(labels, return_inverse=True)[1]
    return 100 * np.mean(
        [codes[neighbours(scores[:, :n], k)] == codes[:, None] for n in components]
    )


def mixing(scores, halves):
    return 2 * (100 - purity(scores, halves))


def depth_correlation(scores, depth):
    """Give the largest |r| of log depth with one of the first ten components."""
    return np.abs(np.corrcoef(np.log(depth), scores[:, :10].T)[0, 1:]).max()


def power(scores, affected, error_rate=0.01):
    """Give the share of true effects found at a threshold that passes this share of null genes."""
    size = np.abs(np.nan_to_num(scores))
    return 100 * np.mean(size[affected] > np.quantile(size[~affected], 1 - error_rate))


def side_table(adata, test=sc.tl.rank_genes_groups, **options):
    """Test side "a" against side "b", and give the genes in their own order."""
    test(adata, "side", groups=["a"], **options)
    return sc.get.rank_genes_groups_df(adata, "a").set_index("names").loc[adata.var_names]


def discoveries(adata, **options):
    return int((side_table(adata, **options)["pvals_adj"] < 0.05).sum())
