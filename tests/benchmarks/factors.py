"""The values with and without factors, beside MAGIC and scVI.

The measures are held-out molecules, protein, markers in rare types, and spatial genes.
"""

import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.neighbors import kneighbors_graph

import scanpy_lag as sl
from tests import data, denoising
from tests.benchmarks.common import cached, show, start
from tests.benchmarks.pipelines import log1p, train_scvi

HELD_OUT = ["pbmc3k", "zheng_facs", "worm_embryo", "paul15", "cite_teaseq", "starmap_mpfc"]
PROTEIN = ["cite_teaseq", "cite_malt"]
#: The rule for the genes of rare cells was chosen on the first three, and not on the others.
RARE_TYPES = [
    "baron_human", "pbmc3k", "kang_ifnb",
    "zheng_facs", "cite_teaseq", "worm_embryo", "worm_neuron", "paul15", "marques_oligo",
]  # fmt: skip
N_SPATIAL_GENES = 500
_FLOOR = 0.01  # of the mean profile, mixed into MAGIC's rates, which can be 0


def log1p_values(adata):
    log1p(adata, None)
    return data.dense(adata.X)


def magic_values(adata, roots=False):
    """Build the graph on square roots, as MAGIC's tutorial does, and smooth the rates themselves.

    Smoothing the `roots`, its usual output, biases the rates of rare genes but suits correlations.
    """
    import magic

    counts = data.dense(adata.X).astype(float)
    depth = counts.sum(axis=1, keepdims=True)
    graph = magic.MAGIC(random_state=0, verbose=0).fit(np.sqrt(counts / depth * np.median(depth)))
    if roots:
        return graph.transform()
    rates = np.linalg.matrix_power(data.dense(graph.diff_op), graph.t) @ (counts / depth)
    return np.log(rates + _FLOOR * counts.sum(axis=0) / counts.sum())


def scvi_values(adata):
    return np.log(
        train_scvi(adata, 50).get_normalized_expression(return_numpy=True, n_samples=5) + 1e-12
    )


#: Each gives log rates, but log1p and the roots.
METHODS = {
    "log1p": log1p_values,
    "nlag": lambda adata: sl.pp.latent_log(adata.X),
    "30 factors": lambda adata: sl.pp.latent_log(adata.X, n_factors=30),
    "MAGIC": magic_values,
    "MAGIC, roots": lambda adata: magic_values(adata, roots=True),
    "scVI": scvi_values,
}
NO_RATES = ("log1p", "MAGIC, roots")


def held_out(name, method):
    kept, held = denoising.split_molecules(name)
    return denoising.held_out_gain(np.exp(METHODS[method](kept.copy())), kept, held)


def protein(name, method):
    adata = data.read(name, 3)
    adata.var_names_make_unique()
    return denoising.protein_correlation(METHODS[method](adata.copy()), adata)


def false_markers(name, method):
    """Count the markers that a rare type lacks, and those that it shows over halfway to their type.

    The set is taken as it is, and twice with every third type cut down.
    """
    levels = []
    for cut in (None, 1, 2):
        adata = denoising.with_rare_types(name, cut)
        if lacking := denoising.lacking_markers(adata):
            values = METHODS[method](adata.copy())
            levels.extend(denoising.shown_levels(values, adata.obs["label"], lacking))
    return {"lacking": len(levels), "shown": np.sum(np.array(levels) > 0.5)}


def spatial_genes(method):
    """List the genes of spatial_mob with the highest Moran's I over six neighbouring spots."""
    adata = data.read("spatial_mob", 3)
    graph = kneighbors_graph(adata.obsm["spatial"], 6)
    morans_i = sc.metrics.morans_i(graph, METHODS[method](adata).T)
    return np.argsort(-morans_i)[:N_SPATIAL_GENES].tolist()


def noise_spread(method):
    counts = denoising.with_noise_genes(data.read("pbmc3k", 3))
    values = sl.pp.latent_log(counts, n_factors=None if method == "nlag" else 30)
    return float(np.median(values[:, -300:].std(axis=0)))


if __name__ == "__main__":
    options = start(__doc__, methods=(list(METHODS), "which to run"))
    for title, measure, sets, digits in (
        ("Held-out gain", held_out, HELD_OUT, 0),
        ("Correlation with protein", protein, PROTEIN, 3),
    ):
        methods = [m for m in options.methods if m not in NO_RATES or measure is protein]
        table = {m: {s: cached(options.out, measure, s, m) for s in sets} for m in methods}
        show(title, pd.DataFrame(table).round(digits))
    layers = [m for m in ("nlag", "30 factors") if m in options.methods]
    for m in layers:
        table = pd.DataFrame({s: cached(options.out, false_markers, s, m) for s in RARE_TYPES}).T
        table.loc["tuned"], table.loc["not tuned"] = table[:3].sum(), table[3:].sum()
        show(f"Markers in rare types that lack them, with {m}", table.astype(int))
    of_log1p = set(spatial_genes("log1p"))
    shared = {m: len(of_log1p.intersection(spatial_genes(m))) for m in layers}
    show(f"Of {N_SPATIAL_GENES} spatial genes, shared with log1p", pd.Series(shared))
    if spread := {m: noise_spread(m) for m in layers}:
        show("Median SD of added noise genes", pd.Series(spread).round(3))
