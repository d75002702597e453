"""Remove batches from six labelled studies, and map one batch at a time onto the others."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import scanpy
from sklearn.neighbors import KNeighborsClassifier

import scanpy_lag as sl
import scanpy_lag.scanpy as drop_in
from tests import data, metrics
from tests.benchmarks.common import cached, show, start

SETS = [
    "kang_ifnb", "kang_ifnb, types apart", "pancreas_baron_seger", "baron_species", "baron_human",
    "cellmix",
]  # fmt: skip
SCVI_SETS = ["kang_ifnb", "baron_species", "cellmix"]


def study(name):
    adata = data.read(name.split(",")[0])
    kept, label = adata.obs["label"].notna(), adata.obs["label"].astype(str)
    if "apart" in name:
        first = adata.obs["batch"] == adata.obs["batch"].iloc[0]
        kept &= ~np.where(first, label.isin(["NK", "CD16 Mono"]), label.str.match(r"B\b"))
    return data.seen_in(adata[kept].copy(), 3)


def prepared(adata, module):
    module.pp.normalize_total(adata)
    module.pp.log1p(adata)
    module.pp.highly_variable_genes(adata, n_top_genes=2000, batch_key="batch")
    return adata


def notebook(adata, module, harmony=False, combat=False, **options):
    prepared(adata, module)
    if combat:
        adata = adata[:, adata.var["highly_variable"]].copy()
        module.pp.combat(adata, "batch")
    module.pp.pca(adata, 50, **options)
    if not harmony:
        return adata.obsm["X_pca"]
    if module is drop_in:
        module.external.pp.harmony_integrate(adata, "batch", verbose=False)
        return adata.obsm["X_pca_harmony"]
    import harmonypy  # scanpy 1.12's wrapper fails with harmonypy 2

    return harmonypy.run_harmony(adata.obsm["X_pca"], adata.obs, "batch", verbose=False).Z_corr


def scvi_scores(adata):
    import scvi

    adata = adata[:, prepared(adata.copy(), scanpy).var["highly_variable"]].copy()
    scvi.settings.seed = 0
    scvi.model.SCVI.setup_anndata(adata, batch_key="batch")
    model = scvi.model.SCVI(adata, n_latent=30, gene_likelihood="nb")
    with warnings.catch_warnings(action="ignore"):
        model.train(enable_progress_bar=False, logger=False)
    return model.get_latent_representation()


PIPELINES = {
    "scanpy": partial(notebook, module=scanpy),
    "scanpy + Harmony": partial(notebook, module=scanpy, harmony=True),
    "the import": partial(notebook, module=drop_in),
    "the import + combat": partial(notebook, module=drop_in, combat=True),
    "batch_key": partial(notebook, module=drop_in, batch_key="batch"),
    "the import + Harmony": partial(notebook, module=drop_in, harmony=True),
    "scVI": scvi_scores,
}


def integrated(name, pipeline):
    adata = study(name)
    return metrics.integration(
        PIPELINES[pipeline](adata.copy()), *adata.obs[["label", "batch"]].T.values
    )


def mapped(name, with_batches):
    """Give the macro F1 of labels voted by the reference, each batch being the query in turn."""
    adata, truth, voted = study(name), [], []
    options = {"batch_key": "batch"} if with_batches else {}
    for batch in adata.obs["batch"].unique():
        own = adata.obs["batch"] == batch
        reference, query = adata[~own].copy(), adata[own].copy()
        sl.pp.highly_variable_genes(reference, batch_key="batch", rank_by="shared")
        sl.pp.pca(reference, **options)
        sl.pp.pca(query, reference=reference, **options)
        labels = reference.obs["label"].astype(str)
        known = (query.obs["label"].astype(str).map(labels.value_counts()) >= 10).to_numpy()
        vote = KNeighborsClassifier(15).fit(reference.obsm["X_pca"], labels)
        truth += list(query.obs["label"][known])
        voted += list(vote.predict(query.obsm["X_pca"][known]))
    return metrics.macro_f1(truth, voted)


if __name__ == "__main__":
    options = start(
        __doc__,
        sets=(SETS, "the studies"),
        pipelines=([*PIPELINES, "mapping"], "which to run; scVI takes minutes for each study"),
    )
    for pipeline in options.pipelines:
        sets = [name for name in options.sets if pipeline != "scVI" or name in SCVI_SETS]
        if pipeline == "mapping":
            rows = {s: [cached(options.out, mapped, s, b) for b in (False, True)] for s in sets}
            table = pd.DataFrame(rows, ["projection", "with batch_key"]).T
        else:
            table = pd.DataFrame({s: cached(options.out, integrated, s, pipeline) for s in sets}).T
        table.loc["mean"] = table.mean()
        show(pipeline, table.round(1))
