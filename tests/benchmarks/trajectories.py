"""Compare diffusion pseudotime with a known order, after scanpy's tutorial and after the import."""

import numpy as np
import pandas as pd
import scanpy
from scipy.sparse.csgraph import connected_components
from scipy.stats import spearmanr

import scanpy_lag.scanpy as drop_in
from tests import data
from tests.benchmarks.common import cached, show, start

N_ROOTS = 5
MAX_CELLS = 2500


def in_stages(*stages):
    """Give a function that ranks the cells by label. Labels that begin alike share a stage."""

    def rank(obs):
        label = obs["label"].astype(str)
        return np.select(
            [label.str.startswith(each) for each in stages], range(len(stages)), np.nan
        )

    return rank


#: For each data set, a function of obs that gives the cells' true order, or NaN if it is unknown.
ORDERS = {
    "marques_oligo": in_stages("COP", "NFOL1", "NFOL2", "MFOL1", "MFOL2", "MOL"),
    "primate_days": lambda obs: obs["label"].astype(float),
    "worm_embryo": lambda obs: obs["embryo_time"].astype(float),
    "deng_embryo": in_stages(
        "zygote", "early2", "mid2", "late2", "4cell", "8cell", "16cell", "earlyb", "midb", "lateb"
    ),
    # The mixtures lose more and more of the first cell line.
    "cellmix": lambda obs: -obs["label"].astype(str).str[0].astype(float),
    "rnamix_celseq2": lambda obs: -obs["H2228_prop"].astype(float),
    "paul15": in_stages("Multipotent", "GMP", ("Monocytes", "Neutrophils")),
    "spatial_mob": in_stages("1", "2", "3", "4", "5"),
    "visium_dlpfc": in_stages("WM", *(f"Layer{k}" for k in range(6, 0, -1))),
}


def ordered(name):
    """Give the cells whose order is known, with that order in obs["order"]."""
    adata = data.read(name)
    adata.obs["order"] = ORDERS[name](adata.obs)
    rows = np.flatnonzero(adata.obs["order"].notna())
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:MAX_CELLS])
    return data.seen_in(adata[rows].copy(), 3)


def with_variable_genes(adata, module):
    module.pp.normalize_total(adata)
    module.pp.log1p(adata)
    module.pp.highly_variable_genes(adata, n_top_genes=2000)
    return adata


def pseudotime_quality(adata, module):
    """Average over several roots among the earliest cells. Unreached cells rank last."""
    module.tl.diffmap(adata)
    order = adata.obs["order"].to_numpy()
    earliest = np.flatnonzero(order <= np.quantile(order, 0.01))
    correlations, unreached = [], []
    for root in np.random.default_rng(0).permutation(earliest)[:N_ROOTS]:
        adata.uns["iroot"] = root
        module.tl.dpt(adata)
        pseudotime = adata.obs["dpt_pseudotime"].to_numpy()
        correlations.append(spearmanr(pseudotime, order).statistic)
        unreached.append(100 * np.isinf(pseudotime).mean())
    return {"Spearman": np.mean(correlations), "% unreached": np.mean(unreached)}


def paga_pieces(adata, module):
    """Count the pieces of the PAGA graph of the labels, without its links under 0.01."""
    adata.obs["label"] = adata.obs["label"].astype(str).astype("category")
    module.tl.paga(adata, "label")
    return connected_components(adata.uns["paga"]["connectivities"] > 0.01)[0]


def quality(adata, module):
    return pseudotime_quality(adata, module) | {"PAGA's pieces": paga_pieces(adata, module)}


def pipelines(name):
    """Give the quality of pseudotime after each pipeline."""
    theirs, ours = (with_variable_genes(ordered(name), module) for module in (scanpy, drop_in))
    for module, adata in ((scanpy, theirs), (drop_in, ours)):
        module.pp.pca(adata, 50)
        module.pp.neighbors(adata)
    found = {
        "scanpy": quality(theirs, scanpy),
        "the import": quality(ours, drop_in),
        "its graph, not joined": quality(ours, scanpy),
    }
    if "batch" in ours.obs:
        drop_in.pp.pca(ours, 50, batch_key="batch")
        drop_in.pp.neighbors(ours)
        found["batch_key"] = quality(ours, drop_in)
    return found


if __name__ == "__main__":
    options = start(__doc__, sets=([*ORDERS], "the data sets"))
    results = {name: pd.DataFrame(cached(options.out, pipelines, name)) for name in options.sets}
    for measure in ("Spearman", "% unreached", "PAGA's pieces"):
        table = pd.DataFrame({name: each.loc[measure] for name, each in results.items()}).T
        table.loc["mean"] = table.mean()
        show(measure, table.round(2))
