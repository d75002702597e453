"""Remove batches from labelled studies, and map one batch at a time onto the others."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import scanpy
from sklearn.metrics import accuracy_score
from sklearn.neighbors import KNeighborsClassifier

import scanpy_lag as sl
import scanpy_lag.scanpy as drop_in
from tests import data, metrics
from tests.benchmarks.common import cached, show, start

#: The constants of the correction were chosen with these in view, and not with the others.
TUNING_SETS = [
    "kang_ifnb", "kang_ifnb, types apart", "pancreas_baron_seger", "baron_species", "baron_human",
    "cellmix",
]  # fmt: skip
SCVI_SETS = ["kang_ifnb", "baron_species", "cellmix"]
OTHER_SETS = ["marques_oligo", "primate_days", "zhao_glioblastoma", "worm_embryo", "paul15"]
#: The least overlap of a new batch was chosen without these.
SETS_TO_CONFIRM_OVERLAP = [
    "kang_ifnb, types apart", "baron_species", "zhao_glioblastoma", "worm_embryo", "paul15",
]  # fmt: skip
#: The rule for a sorted batch was chosen with these in view.
SORTED_SETS = ["marques_oligo", "paul15", "pbmc3k"]
MIN_CELLS_OF_A_TYPE = 20


def study(name):
    adata = data.read(name.split(",")[0])
    if name == "zhao_glioblastoma":  # each of its batches has one label, the treatment
        adata.obs["batch"] = adata.obs["donor"]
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


def with_warning(step, *arguments, **options):
    """Run a step on a copy. Give its scores, and whether it left a batch uncorrected."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        scores = step(*arguments, **options, copy=True).obsm["X_pca"]
    return scores, any("left uncorrected" in str(each.message) for each in caught)


def mapped(name):
    """Take each batch as the query, whole and cut to each of its two commonest types.

    Give a row for each query, with the true labels and those that 15 neighbours in the reference
    vote for. Plain projection has no batch_key, in the reference or in the query.
    """
    adata, rows = study(name), []
    for batch in adata.obs["batch"].unique():
        own = adata.obs["batch"] == batch
        reference, whole = adata[~own].copy(), adata[own].copy()
        sl.pp.highly_variable_genes(reference, batch_key="batch", rank_by="shared")
        plain = sl.pp.pca(reference, copy=True)
        sl.pp.pca(reference, batch_key="batch")
        labels, truth = (each.obs["label"].astype(str) for each in (reference, whole))
        plain_vote, vote = (
            KNeighborsClassifier(15).fit(each.obsm["X_pca"], labels) for each in (plain, reference)
        )
        projected = plain_vote.predict(sl.pp.pca(whole, reference=plain, copy=True).obsm["X_pca"])
        is_known = (truth.map(labels.value_counts()) >= 10).to_numpy()
        commonest = truth[is_known].value_counts()[:2]
        for cut in ["whole", *commonest.index[commonest >= MIN_CELLS_OF_A_TYPE]]:
            cells = ((truth == cut) | (cut == "whole")).to_numpy()
            scores, warned = with_warning(
                sl.pp.pca, whole[cells].copy(), reference=reference, batch_key="batch"
            )
            votes = {
                "truth": list(truth[cells & is_known]),
                "projection": list(projected[cells & is_known]),
                "with batch_key": list(vote.predict(scores[is_known[cells]])),
            }
            rows.append({"set": name, "batch": str(batch), "cut": cut, "warned": warned} | votes)
    return rows


def show_mapping(rows):
    queries, ways = pd.DataFrame(rows), ["projection", "with batch_key"]
    queries["query"] = np.where(queries["cut"] == "whole", "whole", "one type")
    whole = queries[queries["cut"] == "whole"].groupby("set", sort=False)[["truth", *ways]].sum()
    transfer = {way: whole["truth"].combine(whole[way], metrics.macro_f1) for way in ways}
    show("Transfer to whole batches", with_means(pd.DataFrame(transfer).astype(float)).round(1))

    before, after = (100 * queries["truth"].combine(queries[way], accuracy_score) for way in ways)
    gain, warned = (after - before).astype(float), queries["warned"]
    outcomes = pd.DataFrame(
        {
            "queries": 1,
            "warned": warned,
            "gain": gain > 0,
            "gain, warned": (gain > 0) & warned,
            "lose over 3": gain < -3,
            "lose over 3, not warned": (gain < -3) & ~warned,
        }
    )
    confirming = queries["set"].isin(SETS_TO_CONFIRM_OVERLAP).map({False: "tuned", True: "not"})
    for groups in (queries["set"], confirming):
        by = [queries["query"], groups]
        table = outcomes.groupby(by).sum().assign(**{"mean gain": gain.groupby(by).mean()})
        show("Accuracy of each query, against plain projection", table.round(1))


def sorted_out(name):
    """Make each common type a batch of its own. Give its cells' loss of purity, and any warning."""
    adata, found = study(name), {}
    sl.pp.highly_variable_genes(adata)
    labels = adata.obs["label"].astype(str)
    before = metrics.neighbours(sl.pp.pca(adata, copy=True).obsm["X_pca"], 30)
    for label in labels.value_counts().loc[lambda cells: cells >= 50].index:
        adata.obs["sorted"] = own = (labels == label).to_numpy()
        scores, warned = with_warning(sl.pp.pca, adata, batch_key="sorted")
        after = metrics.neighbours(scores, 30)
        loss = 100 * (own[before[own]].mean() - own[after[own]].mean())
        found[label] = {"loss of purity": round(loss, 1), "warned": warned}
    if "batch" in adata.obs:
        found["(real batches)"] = {"warned": with_warning(sl.pp.pca, adata, batch_key="batch")[1]}
    return found


def with_means(table):
    """Add the means over the sets on which the correction was tuned, and over the others."""
    tuned = np.where(table.index.isin(TUNING_SETS), "mean, tuned", "mean, not tuned")
    return pd.concat([table, table.groupby(tuned).mean()])


if __name__ == "__main__":
    options = start(
        __doc__,
        sets=(TUNING_SETS + OTHER_SETS, "the studies"),
        pipelines=([*PIPELINES, "mapping", "sorted"], "which to run; scVI takes minutes a study"),
    )
    for pipeline in options.pipelines:
        if pipeline == "mapping":
            show_mapping([row for s in options.sets for row in cached(options.out, mapped, s)])
        elif pipeline == "sorted":
            for name in SORTED_SETS:
                show(f"Types of {name}", pd.DataFrame(cached(options.out, sorted_out, name)).T)
        else:
            sets = [name for name in options.sets if pipeline != "scVI" or name in SCVI_SETS]
            table = pd.DataFrame({s: cached(options.out, integrated, s, pipeline) for s in sets}).T
            show(pipeline, with_means(table).round(1))
