"""Two lines in plain scanpy: the sparse log1p, and variable genes by their shared variance."""

import pandas as pd
import scanpy as sc

import scanpy_lag as sl
from tests import metrics
from tests.benchmarks.common import cached, purity_by_type, show, start
from tests.benchmarks.plain_scanpy import (
    CHOSEN_ON,
    N_GENES,
    TUTORIALS,
    even_and_uneven,
    logged,
    pca_of_genes,
)

#: The sets of the sparse log1p's benchmark that have more genes than are selected.
SETS = [*CHOSEN_ON, "cite_teaseq", "worm_neuron", "mix_celseq2_3cl", "spatial_mob", "baron_human"]


def scanpys_genes(adata):
    sc.pp.highly_variable_genes(adata, n_top_genes=N_GENES)


def shared_genes(adata):
    sl.pp.highly_variable_genes(adata, n_top_genes=N_GENES, rank_by="shared")


#: The log and the choice of genes. The last recipe shows how much the genes alone give.
RECIPES = {
    "scanpy": ("log1p", scanpys_genes),
    "both lines": ("sparse", shared_genes),
    "genes alone": ("log1p", shared_genes),
}


def scores(counts, tutorial, recipe):
    log, select_genes = RECIPES[recipe]
    adata = logged(counts, tutorial, log)
    select_genes(adata)
    return pca_of_genes(adata, adata.var["highly_variable"], scale=tutorial == "legacy")


def with_recipe(name, tutorial, recipe):
    even, uneven = even_and_uneven(name)
    even_scores = scores(even, tutorial, recipe)
    return {
        "purity": metrics.purity(even_scores, even.obs["label"]),
        "by type": purity_by_type(even_scores, even.obs["label"]),
        "depth mixing": metrics.mixing(scores(uneven, tutorial, recipe), uneven.obs["side"]),
    }


def gains(name, tutorial, recipe, out):
    theirs, ours = (cached(out, with_recipe, name, tutorial, each) for each in ("scanpy", recipe))
    by_type = pd.Series(ours["by type"]) - pd.Series(theirs["by type"])
    return {
        "scanpy's purity": theirs["purity"],
        "purity": ours["purity"] - theirs["purity"],
        "depth mixing": ours["depth mixing"] - theirs["depth mixing"],
        "worst type": by_type.min(),
        "its name": by_type.idxmin(),
    }


if __name__ == "__main__":
    options = start(__doc__, sets=(SETS, "the labelled data sets"))
    for recipe in ("both lines", "genes alone"):
        for tutorial in TUTORIALS:
            rows = {name: gains(name, tutorial, recipe, options.out) for name in options.sets}
            table = pd.DataFrame.from_dict(rows, orient="index")
            summary = table.drop(columns="its name").agg(["mean", "median", "min"])
            show(f"Gain over scanpy: {recipe}, {tutorial}", pd.concat([table, summary]).round(1))
