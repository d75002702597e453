"""Simulated studies of several donors, for the tests and benchmarks of the test on samples."""

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

import scanpy_lag as sl
from tests import data, metrics

N_GENES = 1200
#: A tenth of the genes is doubled or halved.
EFFECT = np.resize([1, -1, *[0] * 18], N_GENES) * np.log(2)
MEAN_COUNTS = np.geomspace(0.1, 8, N_GENES)


def study(sides, effect=0.0, *, n_cells=40, donor_sd=0.2, seed=0):
    """Give each donor cells on its sides, and effects of its own."""
    rng = np.random.default_rng(seed)
    donor, side = np.repeat([(k, s) for k, own in enumerate(sides) for s in own], n_cells, 0).T
    donors = rng.normal(0, donor_sd, (len(sides), N_GENES))[donor.astype(int)]
    effects = donors + np.outer(side == "a", np.broadcast_to(effect, N_GENES))
    adata = data.simulate(donor.size, MEAN_COUNTS, 0.6, seed=seed, effect=effects)
    adata.obs["donor"], adata.obs["side"] = pd.Categorical(donor), pd.Categorical(side)
    del adata.layers["truth"]
    return adata


def study_in_runs(donors, effect=0.0, *, n_cells=30, response_sd=0.0, seed=0):
    """Give each donor libraries such as "ax bx by": a side and a run, which has effects of its own.

    `response_sd` is how much a donor's sides differ by chance, in all of their libraries alike.
    """
    rng = np.random.default_rng(seed)
    rows = [(str(k), *library) for k, own in enumerate(donors) for library in own.split()]
    libraries = pd.DataFrame(rows, columns=["donor", "side", "run"])
    effects = np.outer(libraries["side"] == "a", np.broadcast_to(effect, N_GENES))
    effects = effects + rng.normal(0, 0.05, effects.shape)
    for keys, sd in ((["donor"], 0.2), (["run"], 0.4), (["donor", "side"], response_sd)):
        level = libraries.groupby(keys).ngroup().to_numpy()
        effects += rng.normal(0, sd, (level.max() + 1, N_GENES))[level]
    library = np.repeat(libraries.index, n_cells)
    adata = data.simulate(library.size, MEAN_COUNTS, 0.6, seed=seed, effect=effects[library])
    for key in libraries:
        adata.obs[key] = pd.Categorical(libraries[key][library])
    del adata.layers["truth"]
    return adata


#: Designs in which a donor's libraries differ in their runs, and so do the sides.
DESIGNS_IN_RUNS = {
    "pairs": ["ax by"] * 4 + ["ay bx", "ax bx", "ax bx"],
    "pairs, with several libraries on a side": ["ax ay by", "ax bx by", "ax by", "ax ay bx by"] * 2,
    "unpaired, with several libraries": ["ax ay", "ax ay", "ax", "ax", "bx by", "by", "by", "by"],
    "unpaired, pooled over more runs than donors": [
        " ".join(side + run for run in runs)
        for side, own in (("a", "pqrs qrst pqtu"), ("b", "rstv stuv puvw"))
        for runs in own.split()
    ],
}


def table(adata, **options):
    return metrics.side_table(adata, sl.tl.rank_genes_groups, **{"sample_key": "donor"} | options)


def bulk(adata, keys=("donor", "side")):
    """Sum the cells of each sample, as if they had been sequenced together."""
    summed = sc.get.aggregate(adata, list(keys), "sum")
    return anndata.AnnData(data.dense(summed.layers["sum"]), summed.obs, adata.var[[]])


def with_wild_sample(adata, rows, genes, fold):
    """Multiply the counts of some genes in the rows of one sample."""
    adata, counts = adata.copy(), data.dense(adata.X).copy()
    counts[np.ix_(np.asarray(rows), genes)] *= fold
    adata.X = sparse.csr_matrix(counts)
    return adata


def coverage(sides, seed=0):
    """Give the share of 95% intervals that hold the truth, among all genes and the changed ones.

    A quarter of the genes changes, and the genes differ in how much they vary between donors.
    """
    rng = np.random.default_rng(seed)
    truth = np.where(rng.random(N_GENES) < 0.25, rng.normal(0, 1.5, N_GENES), 0)
    donor_sd = rng.lognormal(np.log(0.2), 0.7, N_GENES)
    adata = study(sides, truth * np.log(2), n_cells=15, donor_sd=donor_sd, seed=seed)
    result = sl.tl.compare_conditions(adata, "side", reference="b", sample_key="donor")
    truth = truth[adata.var_names.get_indexer(result["names"])]
    covered = (result["logfoldchanges"] - truth).abs() < 1.96 * result["logfoldchanges_se"]
    return covered.mean(), covered[truth != 0].mean()
