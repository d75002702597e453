"""The values with and without factors, beside MAGIC and scVI: held-out molecules and protein."""

import numpy as np
import pandas as pd

import scanpy_lag as sl
from tests import data, denoising
from tests.benchmarks.common import cached, show, start
from tests.benchmarks.pipelines import log1p, train_scvi

HELD_OUT = ["pbmc3k", "zheng_facs", "worm_embryo", "paul15", "cite_teaseq", "starmap_mpfc"]
PROTEIN = ["cite_teaseq", "cite_malt"]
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
    if spread := {m: noise_spread(m) for m in ("nlag", "30 factors") if m in options.methods}:
        show("Median SD of added noise genes", pd.Series(spread).round(3))
