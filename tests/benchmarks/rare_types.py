"""Count the cell types that get a cluster of their own, after scanpy's tutorial and the import.

A cluster is taken to be of the type that is commonest in it. A type's F1 then says how well its
clusters hold its cells and no others. docs/benchmarks.md defines the counts that are made of that.
"""

import numpy as np
import pandas as pd
import scanpy
from sklearn.metrics import adjusted_rand_score, f1_score

import scanpy_lag.scanpy as drop_in
from tests import data
from tests.benchmarks.common import cached, show, start
from tests.benchmarks.subclusters import LINEAGES

#: The method was chosen on these. The others were in view only when its constants were set.
TUNING_SETS = [
    "pbmc3k", "zheng_facs", "kang_ifnb", "cite_teaseq", "paul15", "worm_embryo", "worm_neuron",
    "baron_human", "marques_oligo",
]  # fmt: skip
OTHER_SETS = [
    "kang_donors", "baron_species", "pancreas_baron_seger", "starmap_mpfc", "visium_dlpfc",
    "pollen", "deng_embryo", "cellmix", "rnamix_celseq2", "spatial_mob", "primate_days",
]  # fmt: skip
WITH_BATCHES = ["kang_ifnb", "baron_human", "baron_species", "pancreas_baron_seger", "worm_embryo"]
#: Each use of the import, with what it is compared with in scanpy, and the sets that it runs on.
USES = {
    "tuning": ("plain", "plain", TUNING_SETS),
    "other": ("plain", "plain", OTHER_SETS),
    "batch_key": ("batch_key", "Harmony", WITH_BATCHES),
    "Harmony": ("Harmony", "Harmony", WITH_BATCHES),
    "restrict_to": ("restricted", "restricted", [name for name in TUNING_SETS if name in LINEAGES]),
}
MODULES = {"scanpy": scanpy, "the import": drop_in}
RESOLUTIONS, SEEDS = (0.5, 1, 2), (0, 1)
#: Each set runs whole, and with every third type made rare, from the second or third largest on.
FIRST_CUT = (None, 1, 2)
MAX_CELLS, CUT_TO, FEWEST_CELLS = 4000, 15, 10
RARE = 0.02  # of the cells
FOUND, CLEAR, MISSED = 0.5, 0.6, 0.3  # values of F1


def cells_of(name, first_cut):
    adata = data.read(name)
    labelled = np.flatnonzero(adata.obs["label"].notna())
    rows = np.sort(labelled[np.random.default_rng(0).permutation(labelled.size)[:MAX_CELLS]])
    label = pd.Series(adata.obs["label"].to_numpy(str)[rows])
    if first_cut is not None:
        is_cut = label.isin(label.value_counts().index[first_cut::3])
        rows = rows[~is_cut | (label.groupby(label).cumcount() < CUT_TO)]
    adata = data.seen_in(adata[rows].copy(), 3)
    adata.obs["label"] = adata.obs["label"].astype(str).astype("category")
    return adata


def make_graph(adata, sc, way):
    batch_key = "batch" if way in ("batch_key", "Harmony") else None
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, batch_key=batch_key)
    sc.pp.pca(adata, **({"batch_key": "batch"} if way == "batch_key" else {}))
    if way == "Harmony":  # on scanpy's PCA, the import only calls harmonypy
        drop_in.external.pp.harmony_integrate(adata, "batch", adjusted_basis="X_pca", verbose=False)
    sc.pp.neighbors(adata, transformer="sklearn")


def clustered(name, first_cut, pipeline, way):
    """Give a row for each resolution, seed and type."""
    adata, sc = cells_of(name, first_cut), MODULES[pipeline]
    make_graph(adata, sc, way)
    label, options = adata.obs["label"].astype(str), {"flavor": "igraph", "n_iterations": 2}
    if way == "restricted":
        label = label[label.str.contains(LINEAGES[name])]
        options["restrict_to"] = ("label", list(label.unique()))
    sizes = label.value_counts()
    types, rows = list(sizes.index[sizes >= FEWEST_CELLS]), []
    for resolution in RESOLUTIONS:
        for seed in SEEDS:
            sc.tl.leiden(adata, resolution, random_state=seed, key_added="found", **options)
            found = adata.obs["found"][label.index].astype(str)
            commonest = label.groupby(found).transform(lambda cluster: cluster.mode().iloc[0])
            run = {"resolution": resolution, "clusters": found.nunique()}
            run["ARI"] = adjusted_rand_score(label, found)
            rows += [
                run | {"type": each, "share": sizes[each] / label.size, "F1": f1}
                for each, f1 in zip(
                    types, f1_score(label, commonest, labels=types, average=None), strict=True
                )
            ]
    return rows


def by_type(out, sets, pipeline, way):
    """Average the seeds, for each set, version of it, resolution and type."""
    tables = {
        (name, version): pd.DataFrame(cached(out, clustered, name, first_cut, pipeline, way))
        for name in sets
        for version, first_cut in enumerate(FIRST_CUT)
    }
    table = pd.concat(tables, names=["set", "version", "row"])
    return table.groupby(["set", "version", "resolution", "type"]).mean()


def report(title, ours, theirs):
    is_rare = ours["share"] <= RARE
    counts = {
        "rare types": is_rare,
        "found by scanpy": is_rare & (theirs["F1"] >= FOUND),
        "found by the import": is_rare & (ours["F1"] >= FOUND),
        "lost": (theirs["F1"] >= CLEAR) & (ours["F1"] < MISSED),
        "won": (ours["F1"] >= CLEAR) & (theirs["F1"] < MISSED),
    }
    table = pd.DataFrame(counts).groupby("resolution").sum()
    table.loc["sum"] = table.sum()
    our_runs, their_runs = (
        each.groupby(["set", "version", "resolution"]).mean().groupby("resolution").mean()
        for each in (ours, theirs)
    )
    table["clusters / scanpy's"] = our_runs["clusters"] / their_runs["clusters"]
    table["ARI - scanpy's"] = our_runs["ARI"] - their_runs["ARI"]
    show(title, table.round(3))
    lost = pd.DataFrame({"share": ours["share"], "scanpy": theirs["F1"], "the import": ours["F1"]})
    show(f"{title}: F1 of the types that are lost", lost[counts["lost"]].round(3))


if __name__ == "__main__":
    options = start(__doc__, uses=([*USES], "which to run"))
    for use in options.uses:
        our_way, their_way, sets = USES[use]
        ours = by_type(options.out, sets, "the import", our_way)
        report(use, ours, by_type(options.out, sets, "scanpy", their_way))
