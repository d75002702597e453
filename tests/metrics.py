"""Measures of neighbour graphs and marker tests. docs/benchmarks.md defines them."""

import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.metrics import f1_score
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

from tests.data import row_sums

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


def integration(scores, labels, batches):
    """Give purity, label transfer and mixing of batches, as docs/benchmarks.md defines them."""
    label, batch = (pd.factorize(np.asarray(each))[0] for each in (labels, batches))
    near = neighbours(scores, 30)
    alike = label[near] == label[:, None]
    table = pd.crosstab(label, batch).to_numpy()
    total = table.sum(axis=1)[label]
    elsewhere = total - table[label, batch]
    by_chance = alike.sum(axis=1) * elsewhere / np.maximum(total - 1, 1)
    voted = np.empty_like(label)
    for own in (batch == each for each in np.unique(batch)):
        voted[own] = KNeighborsClassifier(15).fit(scores[~own], label[~own]).predict(scores[own])
    return {
        "purity": 100 * alike.mean(),
        "transfer": macro_f1(label[elsewhere >= 10], voted[elsewhere >= 10]),
        "mixing": 100 * (alike & (batch[near] != batch[:, None])).sum() / by_chance.sum(),
    }


def macro_f1(truth, found):
    return 100 * f1_score(truth, found, labels=np.unique(truth), average="macro")


def batch_effect_error(adata, found):
    """RMS error of the second batch's effect over the first's, in genes with 300 counts."""
    wrong = np.diff(np.asarray(found)[:, :2] - adata.varm["effects"][:, :2])
    return np.sqrt(np.mean(wrong[row_sums(adata.X.T) >= 300] ** 2))
