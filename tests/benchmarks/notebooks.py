"""Notebooks shaped like the common public ones, with their explicit arguments, run in four ways.

The ways are plain scanpy, the sparse log1p, the import, and the import after its notes have been
followed: the arguments that hand variable genes back to scanpy are omitted.
docs/benchmarks.md defines the measures.
"""

import re
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from unittest import mock

import numpy as np
import pandas as pd
import scanpy
from sklearn.metrics import adjusted_rand_score

import scanpy_lag as sl
import scanpy_lag.scanpy as drop_in
from scanpy_lag._drop_in.calls.fallback import shown_notes
from tests import data
from tests.benchmarks.common import cached, show, start
from tests.benchmarks.subclusters import leiden_with

N_SEEDS = 5
MAX_CELLS = 3000
LEAST_CELLS = 10  # of a type whose purity is judged
LEIDEN = {"flavor": "igraph", "n_iterations": 2}


@dataclass(frozen=True)
class Way:
    sc: ModuleType
    replaces_the_line: bool = False
    follows_notes: bool = False

    def log1p(self, adata):
        if self.replaces_the_line:
            sl.pp.log1p(adata)
        else:
            self.sc.pp.log1p(adata)

    def variable_genes(self, adata, *, method, **options):
        """`method` holds the arguments that ask for scanpy's own selection."""
        self.sc.pp.highly_variable_genes(adata, **options, **({} if self.follows_notes else method))

    def harmony(self, adata):
        # Plain scanpy fails with today's harmonypy. On scanpy's PCA, the import only calls it.
        drop_in.external.pp.harmony_integrate(adata, "batch", verbose=False)


WAYS = {
    "scanpy": Way(scanpy),
    "the replaced line": Way(scanpy, replaces_the_line=True),
    "import": Way(drop_in),
    "import, notes followed": Way(drop_in, follows_notes=True),
}


def quality_metrics(adata, sc):
    adata.var["mt"] = adata.var_names.str.upper().str.startswith("MT-")
    sc.pp.calculate_qc_metrics(adata, qc_vars=["mt"], percent_top=None, log1p=False, inplace=True)


# Each notebook goes as far as the graph, and gives the object and the resolution that it names.


def pbmc3k_with_cut_offs(adata, way):
    """The pbmc3k tutorial as most notebooks have copied it."""
    sc = way.sc
    quality_metrics(adata, sc)
    sc.pp.normalize_total(adata, target_sum=1e4)
    way.log1p(adata)
    way.variable_genes(adata, method={"min_mean": 0.0125, "max_mean": 3, "min_disp": 0.5})
    adata.raw = adata
    adata = adata[:, adata.var["highly_variable"]].copy()
    sc.pp.regress_out(adata, ["total_counts", "pct_counts_mt"])
    sc.pp.scale(adata, max_value=10)
    sc.tl.pca(adata, svd_solver="arpack")
    sc.pp.neighbors(adata, n_neighbors=10, n_pcs=40)
    return adata, 0.9


def pbmc3k_with_layers(adata, way):
    """Its present form, which selects genes on the counts and scales a layer."""
    sc = way.sc
    quality_metrics(adata, sc)
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    way.log1p(adata)
    way.variable_genes(adata, layer="counts", n_top_genes=2000, method={"flavor": "seurat_v3"})
    adata = adata[:, adata.var["highly_variable"]].copy()  # which only saves time
    adata.layers["scaled"] = adata.X.toarray()
    sc.pp.regress_out(adata, ["total_counts", "pct_counts_mt"], layer="scaled")
    sc.pp.scale(adata, max_value=10, layer="scaled")
    sc.pp.pca(adata, layer="scaled", svd_solver="arpack")
    sc.pp.neighbors(adata, n_neighbors=10, n_pcs=40)
    return adata, 0.7


def clustering(adata, way):
    """The newer tutorial, which neither regresses nor scales."""
    sc = way.sc
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata)
    way.log1p(adata)
    batch_key = "batch" if "batch" in adata.obs else None
    way.variable_genes(adata, n_top_genes=2000, batch_key=batch_key, method={})
    sc.tl.pca(adata)
    sc.pp.neighbors(adata)
    return adata, 0.5


def integration(adata, way):
    """Harmony on scaled genes that were selected within each batch."""
    sc = way.sc
    sc.pp.normalize_total(adata, target_sum=1e4)
    way.log1p(adata)
    n_top_genes = min(2000, adata.n_vars)
    options = {"n_top_genes": n_top_genes, "batch_key": "batch", "subset": True}
    way.variable_genes(adata, **options, method={"flavor": "seurat"})
    sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, n_comps=30)
    way.harmony(adata)
    sc.pp.neighbors(adata, n_neighbors=15, use_rep="X_pca_harmony")
    return adata, 0.6


def trajectory(adata, way):
    """The PAGA tutorial: few neighbours, and then a graph of the diffusion map."""
    sc = way.sc
    sc.pp.normalize_total(adata)
    way.log1p(adata)
    way.variable_genes(adata, n_top_genes=1000, subset=True, method={"flavor": "cell_ranger"})
    sc.pp.scale(adata)
    sc.tl.pca(adata, svd_solver="arpack")
    sc.pp.neighbors(adata, n_neighbors=4, n_pcs=20)
    sc.tl.diffmap(adata)
    sc.pp.neighbors(adata, n_neighbors=10, use_rep="X_diffmap")
    return adata, 1.0


def subclustering(adata, way):
    """One lineage of a logged object, analysed again."""
    sc = way.sc
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    way.log1p(adata)
    adata = adata[adata.obs["in_lineage"]].copy()
    sc.pp.filter_genes(adata, min_cells=3)
    way.variable_genes(adata, layer="counts", n_top_genes=1500, method={"flavor": "seurat_v3"})
    adata = adata[:, adata.var["highly_variable"]].copy()
    sc.pp.scale(adata, max_value=10)
    sc.tl.pca(adata, n_comps=30)
    sc.pp.neighbors(adata, n_neighbors=20, n_pcs=20)
    return adata, 0.8


#: Each notebook with the data sets that it runs on.
NOTEBOOKS = {
    pbmc3k_with_cut_offs: ("pbmc3k", "zheng_facs", "kang_ifnb"),
    pbmc3k_with_layers: ("pbmc3k", "zheng_facs", "kang_ifnb"),
    clustering: ("pbmc3k", "baron_human", "worm_embryo"),
    integration: ("kang_ifnb", "baron_human", "pancreas_baron_seger"),
    trajectory: ("paul15", "marques_oligo", "worm_embryo"),
    subclustering: ("pbmc3k", "zheng_facs", "kang_ifnb"),
}
BY_NAME = {notebook.__name__: notebook for notebook in NOTEBOOKS}
#: The labels of T and NK cells, which are what `subclustering` takes.
LINEAGE = r"\bT\b|NK|CD4|CD8"


def labelled(name):
    adata = data.read(name)
    rows = np.flatnonzero(adata.obs["label"].notna())
    adata = data.seen_in(adata[np.sort(np.random.default_rng(0).permutation(rows)[:MAX_CELLS])], 3)
    adata.var_names_make_unique()
    adata.obs["in_lineage"] = adata.obs["label"].astype(str).str.contains(LINEAGE)
    return adata


@contextmanager
def shown_warnings():
    """Collect the first words of this package's warnings, as a new process would show them."""
    shown_notes.clear()
    shown = []

    def record(text):
        if text.startswith("scanpy_lag: "):
            shown.append(re.split(r"[:,.] ", text.removeprefix("scanpy_lag: "))[0])

    scanpy.settings.verbosity = "warning"
    with mock.patch.object(scanpy.logging, "warning", record):
        yield shown
    scanpy.settings.verbosity = "error"


def labels_at(adata, sc, resolution, seed):
    sc.tl.leiden(adata, resolution, random_state=seed, **LEIDEN)
    return adata.obs["leiden"]


def purity_in_graph(adata):
    """Give the percentage of each type's neighbours, in the notebook's graph, that are of it."""
    label = adata.obs["label"].astype(str).to_numpy(object)
    edges = adata.obsp["distances"].tocoo()
    alike = pd.Series(label[edges.row] == label[edges.col]).groupby(label[edges.row]).mean()
    sizes = pd.Series(label).value_counts()
    return 100 * alike[sizes.index[sizes >= LEAST_CELLS]]


def run(notebook, adata, way):
    """Run a notebook and its Leiden. Give the object, the resolution and the warnings shown."""
    with shown_warnings() as shown:
        adata, resolution = notebook(adata, way)
        way.sc.tl.leiden(adata, resolution, **LEIDEN)
    return adata, resolution, shown if way.sc is drop_in else []


def compare(notebook_name, set_name):
    """Measure each way against scanpy, whose seeds set the numbers of clusters."""
    counts, found = labelled(set_name), {}
    n_clusters = their_purity = None
    for title, way in WAYS.items():
        adata, resolution, shown = run(BY_NAME[notebook_name], counts.copy(), way)
        truth, purity = adata.obs["label"], purity_in_graph(adata)
        as_written = [labels_at(adata, way.sc, resolution, seed) for seed in range(N_SEEDS)]
        if title == "scanpy":
            n_clusters, their_purity = [labels.nunique() for labels in as_written], purity
        matched = [leiden_with(adata, way.sc, n, seed) for seed, n in enumerate(n_clusters)]
        one_for_each = [
            leiden_with(adata, way.sc, truth.nunique(), seed) for seed in range(N_SEEDS)
        ]
        found[title] = {
            "ARI, equal clusters": np.mean([adjusted_rand_score(truth, x) for x in matched]),
            "ARI, one a label": np.mean([adjusted_rand_score(truth, x) for x in one_for_each]),
            "ARI, as run": np.mean([adjusted_rand_score(truth, x) for x in as_written]),
            "clusters, as run": np.mean([labels.nunique() for labels in as_written]),
            "worst type's purity": (purity - their_purity).min(),
            "worst type": (purity - their_purity).idxmin(),
            "warnings": shown,
        }
    return found


if __name__ == "__main__":
    options = start(__doc__, notebooks=([*BY_NAME], "the notebooks"))
    rows = {
        (notebook, name, title): measures
        for notebook in options.notebooks
        for name in NOTEBOOKS[BY_NAME[notebook]]
        for title, measures in cached(options.out, compare, notebook, name).items()
    }
    table = pd.DataFrame(rows).T
    for measure in (
        "ARI, equal clusters",
        "ARI, one a label",
        "ARI, as run",
        "clusters, as run",
        "worst type's purity",
    ):
        by_set = table[measure].astype(float).unstack(sort=False)
        by_notebook = by_set.groupby(level=0, sort=False).agg(
            "min" if "worst" in measure else "mean"
        )
        by_notebook.loc["mean"] = by_notebook.mean()
        show(measure, by_set.round(2))
        show(f"{measure}, by notebook", by_notebook.round(3))
    show("The worst type", table["worst type"].unstack(sort=False))
    shown = table["warnings"].xs("import", level=2).explode().dropna()
    show("Warnings of the import, and on how many sets", shown.groupby(level=0).value_counts())
