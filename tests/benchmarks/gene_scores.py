"""scanpy's gene scores in resting blood cells and Moran's I in a tissue."""

from functools import partial

import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.neighbors import kneighbors_graph

import scanpy_lag as sl
from tests import data
from tests.benchmarks.common import show, start
from tests.benchmarks.neighbours import labelled
from tests.benchmarks.pipelines import log1p

# Well-known markers of the two phases.
S_GENES = [
    "MCM5", "PCNA", "TYMS", "FEN1", "MCM2", "MCM4", "RRM1", "UNG", "GINS2", "MCM6", "CDCA7", "DTL",
    "PRIM1", "UHRF1", "HELLS", "RFC2", "RPA2", "NASP", "GMNN", "SLBP", "MSH2", "RRM2", "CDC45",
]  # fmt: skip
G2M_GENES = [
    "HMGB2", "CDK1", "NUSAP1", "UBE2C", "BIRC5", "TPX2", "TOP2A", "NDC80", "CKS2", "NUF2", "CKS1B",
    "MKI67", "TMPO", "CENPF", "TACC3", "SMC4", "CCNB2", "CKAP2", "AURKB", "BUB1", "KIF11", "CDC20",
]  # fmt: skip
T_CELL_GENES = ["CD3D", "CD3E", "CD3G", "CD2", "IL7R", "LCK", "LTB", "CD7", "CD27", "LAT"]


def layer_into_x(adata, n_factors):
    adata.X = sl.pp.latent_log(adata.X, n_factors=n_factors)


VALUES = {
    "log1p": partial(log1p, target_sum=1e4),
    "our X": partial(log1p, target_sum=1e4, log=sl.pp.log1p),
    "default layer": partial(layer_into_x, n_factors=None),
    "30 factors": partial(layer_into_x, n_factors=30),
}


def scored(counts, transform):
    """Score the cell cycle at full depth, and T cell genes after half of the cells are thinned."""
    transform(even := counts.copy())
    sc.tl.score_genes_cell_cycle(even, s_genes=S_GENES, g2m_genes=G2M_GENES)
    phases = 100 * pd.crosstab(even.obs["label"], even.obs["phase"], normalize="index")

    transform(uneven := data.split(counts, counts.n_obs // 2, 0.25, np.random.default_rng(0)))
    sc.tl.score_genes(uneven, T_CELL_GENES)
    t_cells = uneven.obs[uneven.obs["label"].str.endswith(" T")]
    return {
        "NK cells in S, %": phases.loc["NK", "S"],
        "NK cells in G1, %": phases.loc["NK", "G1"],
        "all cells in G1, %": 100 * (even.obs["phase"] == "G1").mean(),
        "|r| of T cells' score with thinning": abs(t_cells["score"].corr(t_cells["side"] == "a")),
    }


def most_spatial_genes(counts, transform):
    """Give the 500 genes with the highest Moran's I among each spot's six nearest neighbours."""
    transform(adata := counts.copy())
    graph = kneighbors_graph(adata.obsm["spatial"], 6)
    morans_i = sc.metrics.morans_i(graph, data.dense(adata.X).T)
    return pd.Series(morans_i, adata.var_names).nlargest(500).index


def spatial():
    counts = labelled("spatial_mob", np.random.default_rng(0))
    detected = pd.Series(100 * counts.X.getnnz(axis=0) / counts.n_obs, counts.var_names)
    genes = {name: most_spatial_genes(counts, transform) for name, transform in VALUES.items()}
    rows = {
        name: {"shared": top.isin(genes["log1p"]).sum(), "spots, %": detected[top].median()}
        for name, top in genes.items()
    }
    show("The 500 most spatial genes of spatial_mob", pd.DataFrame(rows).T.round())


if __name__ == "__main__":
    start(__doc__)
    counts = labelled("pbmc3k", np.random.default_rng(0))
    rows = {name: scored(counts, transform) for name, transform in VALUES.items()}
    show("Gene scores in pbmc3k", pd.DataFrame(rows).T.round(2))
    spatial()
