"""False discoveries of the test on samples, beside edgeR, when conditions are given at random.

Each design is drawn several times from real data. No gene differs between the conditions but by
chance, so a test at 5% FDR should make a discovery in about one draw of twenty.
"""

from functools import cache, partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse, stats

import scanpy_lag as sl
from tests import data
from tests.benchmarks.common import show, start

LEAST_COUNTS = 15  # as in `compare_conditions`
FIRST_SEED = 100  # the test was tuned on the draws of the seeds below 20


# The data. Each function gives counts with obs["donor"].


@cache
def read(name):
    return data.read(name)


@cache
def cells(name, donor, query):
    adata = read(name)
    adata = adata[adata.obs.eval(query, engine="python") & adata.obs[donor].notna()]
    obs = adata.obs.assign(donor=adata.obs[donor].astype(str))
    return AnnData(adata.X.copy(), obs)


def blood(label, condition="ctrl"):
    return partial(
        cells, "kang_donors", "donor", f"label == '{label}' and condition == '{condition}'"
    )


def pancreas(label):
    return partial(cells, "baron_human", "batch", f"label == '{label}'")


def types_as_donors(name):
    return partial(cells, name, "label", "label == label")


@cache
def rows_as_donors(name, query=None):
    adata = read(name)
    adata = adata if query is None else adata[adata.obs.eval(query, engine="python")]
    return AnnData(adata.X.copy(), adata.obs.assign(donor=adata.obs_names))


@cache
def sums_of_types(name):
    sums = sc.get.aggregate(types_as_donors(name)(), "donor", "sum")
    return AnnData(sparse.csr_matrix(sums.layers["sum"], dtype=np.float32), sums.obs)


# The designs. Each function gives a draw, with obs["side"]. Its reference is "0".


def unpaired(source, rng, sizes, n_cells=None, covariates=()):
    """Give each condition `sizes` donors. The k-th of each keeps at most `n_cells[k]` cells."""
    adata = source()
    donors = rng.permutation(adata.obs["donor"].unique().tolist())[: sum(sizes)]
    rows = [rng.permutation(np.flatnonzero(adata.obs["donor"] == each)) for each in donors]
    side = np.repeat(np.arange(len(sizes)), sizes)
    if n_cells is not None:
        limits = np.concatenate([np.resize(n_cells, size) for size in sizes])
        # The donors that have the most cells get the highest limits, on random sides.
        by_size = sorted(rows, key=len)
        places = np.lexsort((rng.random(side.size), limits))
        for place, own in zip(places, by_size, strict=True):
            rows[place] = own[: limits[place]]
    of_donor = pd.DataFrame({"side": side.astype(str)})
    if "age" in covariates:
        of_donor["age"] = rng.uniform(20, 70, side.size)
    if "run" in covariates:
        of_donor["run"] = np.resize(["x", "y", "z"][: 2 + (side.size > 8)], side.size)
    adata = adata[np.concatenate(rows)].copy()
    for name, values in of_donor.items():
        adata.obs[name] = np.repeat(values.to_numpy(), [len(own) for own in rows])
    return adata


def halves(source, rng, n_donors, n_cells=None, share=0.5):
    """Make pairs, by putting a random share of each donor's cells on the tested side."""
    adata = unpaired(source, rng, [n_donors], n_cells)
    place = adata.obs.groupby("donor", observed=True).cumcount()
    size = adata.obs.groupby("donor", observed=True)["side"].transform("size")
    adata.obs["side"] = np.where(place < np.ceil(share * size), "1", "0")
    return adata


def strangers(source, rng, n_pairs, n_cells=None):
    """Make pairs of unrelated donors, so that the two halves of a pair truly differ."""
    adata = unpaired(source, rng, [n_pairs, n_pairs], n_cells)
    adata.obs["donor"] = (pd.factorize(adata.obs["donor"])[0] % n_pairs).astype(str)
    return adata


def partly_paired(source, rng):
    adata = unpaired(source, rng, [4, 4])
    number = pd.factorize(adata.obs["donor"])[0]
    is_pair = number % 4 < 2
    adata.obs.loc[is_pair, "side"] = rng.choice(["0", "1"], is_pair.sum())
    return adata


def screen(source, rng, n_cells, n_lanes=3, n_guides=2):
    """Give a few cells to each guide and the others to the controls, spread over all lanes."""
    adata = source()
    adata = adata[rng.permutation(adata.n_obs)].copy()
    guide = np.arange(adata.n_obs) // n_cells + 1
    adata.obs["side"] = np.where(guide <= n_guides, guide, 0).astype(str)
    if n_lanes is not None:  # otherwise the lanes are the true donors
        adata.obs["donor"] = (np.arange(adata.n_obs) % n_lanes).astype(str)
    return adata


MONOCYTES, T_CELLS = blood("CD14 Mono"), blood("CD4 Naive T")
PEOPLE = partial(rows_as_donors, "bulk_pickrell")
YEAST = partial(rows_as_donors, "bulk_yeast", "clean and label != 'Snf2'")
MICROBIOMES = partial(rows_as_donors, "microbiome_globalpatterns")
TUMOURS = partial(cells, "zhao_glioblastoma", "donor", "condition == 'ctrl'")
STEM_CELLS = partial(cells, "primate_days", "batch", "batch == batch")
BLOOD_OF_ONE = partial(cells, "pbmc3k", "label", "label in ['Naive CD4 T', 'Memory CD4 T']")
ALL = 10**6

DESIGNS = {
    "Numbers of samples": {
        "Monocytes, 2 against 2": partial(unpaired, MONOCYTES, sizes=[2, 2]),
        "Monocytes, 3 against 3": partial(unpaired, MONOCYTES, sizes=[3, 3]),
        "Monocytes, 4 against 4": partial(unpaired, MONOCYTES, sizes=[4, 4]),
        "T cells, 4 against 4": partial(unpaired, T_CELLS, sizes=[4, 4]),
        "B cells, 2 against 6": partial(unpaired, blood("B", "stim"), sizes=[6, 2]),
        "People, 2 against 2": partial(unpaired, PEOPLE, sizes=[2, 2]),
        "People, 5 against 5": partial(unpaired, PEOPLE, sizes=[5, 5]),
        "People, 20 against 20": partial(unpaired, PEOPLE, sizes=[20, 20]),
        "People, 3 against 20": partial(unpaired, PEOPLE, sizes=[20, 3]),
        "Yeast, 3 against 3": partial(unpaired, YEAST, sizes=[3, 3]),
        "Yeast, 10 against 10": partial(unpaired, YEAST, sizes=[10, 10]),
    },
    "Numbers of cells": {
        "Monocytes, 5 cells each": partial(unpaired, MONOCYTES, sizes=[4, 4], n_cells=[5]),
        "T cells, 20 cells each": partial(unpaired, T_CELLS, sizes=[4, 4], n_cells=[20]),
        "Monocytes, one large and three of 5": partial(
            unpaired, MONOCYTES, sizes=[4, 4], n_cells=[ALL, 5, 5, 5]
        ),
        "T cells, one large and three of 10": partial(
            unpaired, T_CELLS, sizes=[4, 4], n_cells=[ALL, 10, 10, 10]
        ),
        "Stimulated monocytes, one large and two of 15": partial(
            unpaired, blood("CD14 Mono", "stim"), sizes=[3, 3], n_cells=[ALL, 15, 15]
        ),
        "Monocytes, two large and two of 5": partial(
            unpaired, MONOCYTES, sizes=[4, 4], n_cells=[ALL, ALL, 5, 5]
        ),
        "Beta cells, one large and one of 5": partial(
            unpaired, pancreas("beta"), sizes=[2, 2], n_cells=[ALL, 5]
        ),
    },
    "Pairs": {
        "Monocytes, 2 pairs": partial(halves, MONOCYTES, n_donors=2),
        "T cells, 8 pairs": partial(halves, T_CELLS, n_donors=8),
        "Alpha cells, 4 pairs": partial(halves, pancreas("alpha"), n_donors=4),
        "Monocytes, a tenth on one side": partial(halves, MONOCYTES, n_donors=8, share=0.1),
        "Monocytes, 4 pairs of strangers": partial(strangers, MONOCYTES, n_pairs=4),
        "The same, one large and three of 5": partial(
            strangers, MONOCYTES, n_pairs=4, n_cells=[ALL, 5, 5, 5]
        ),
        "People, 10 pairs of strangers": partial(strangers, PEOPLE, n_pairs=10),
        "Monocytes, 4 pairs and 2 against 2": partial(partly_paired, MONOCYTES),
    },
    "Covariates and more conditions": {
        "Monocytes, with age": partial(unpaired, MONOCYTES, sizes=[4, 4], covariates=["age"]),
        "People, with age and run": partial(
            unpaired, PEOPLE, sizes=[6, 6], covariates=["age", "run"]
        ),
        "T cells, three conditions": partial(unpaired, T_CELLS, sizes=[3, 3, 2]),
        "Yeast, four conditions": partial(unpaired, YEAST, sizes=[4] * 4),
    },
    "Screens": {
        "T cells, 8 cells a guide": partial(screen, BLOOD_OF_ONE, n_cells=8),
        "T cells, 12 cells a guide": partial(screen, BLOOD_OF_ONE, n_cells=12),
        "Monocytes, 6 cells in 2 lanes": partial(screen, MONOCYTES, n_cells=6, n_lanes=2),
        "Monocytes, 30 cells in 8 donors": partial(screen, MONOCYTES, n_cells=30, n_lanes=None),
        "Beta cells, 10 cells a guide": partial(screen, pancreas("beta"), n_cells=10),
    },
    "Unlike samples": {
        "Microbiomes, 13 against 13": partial(unpaired, MICROBIOMES, sizes=[13, 13]),
        "Microbiomes, 4 against 4": partial(unpaired, MICROBIOMES, sizes=[4, 4]),
        "Microbiomes, 5 against 20": partial(unpaired, MICROBIOMES, sizes=[20, 5]),
        "Microbiomes, 10 pairs": partial(strangers, MICROBIOMES, n_pairs=10),
        "Microbiomes, with age and run": partial(
            unpaired, MICROBIOMES, sizes=[10, 10], covariates=["age", "run"]
        ),
        "Sums of pollen's lines": partial(unpaired, partial(sums_of_types, "pollen"), sizes=[6, 5]),
        "Sums of pancreatic types": partial(
            unpaired, partial(sums_of_types, "baron_human"), sizes=[7, 7]
        ),
        "Cells of blood types": partial(
            unpaired, types_as_donors("zheng_facs"), sizes=[5, 5], n_cells=[100]
        ),
        "Single embryonic cells": partial(
            unpaired, partial(rows_as_donors, "deng_embryo"), sizes=[8, 8]
        ),
        "Tumours, 2 against 3": partial(unpaired, TUMOURS, sizes=[3, 2]),
        "Stem cell lines, 4 against 5": partial(unpaired, STEM_CELLS, sizes=[5, 4]),
    },
}


def draw(design, seed, n_genes):
    """Keep a random `n_genes` of the genes that `compare_conditions` could report."""
    rng = np.random.default_rng(seed)
    adata = design(rng=rng)
    genes = rng.permutation(np.flatnonzero(data.row_sums(adata.X.T) >= LEAST_COUNTS))
    return adata[:, np.sort(genes[:n_genes])].copy()


def covariates_of(adata):
    return [name for name in ("age", "run") if name in adata.obs]


def ours(adata):
    """Give the p-values of each comparison."""
    table = sl.tl.compare_conditions(
        adata, "side", reference="0", sample_key="donor", covariates=covariates_of(adata)
    )
    return [rows["pvals"].to_numpy() for _, rows in table.groupby("condition", observed=True)]


def edger(adata):
    """Run the robust quasi-likelihood test on the sums, for the genes that we report."""
    import edgepython as ep

    for side in sorted(set(adata.obs["side"]) - {"0"}):
        part = adata[adata.obs["side"].isin(["0", side])]
        sample = part.obs.groupby(["donor", "side"], observed=True).ngroup().to_numpy()
        counts = data.dense(sparse.eye(sample.max() + 1, format="csr")[sample].T @ part.X)
        obs = part.obs.groupby(sample).first()
        blocks = obs["donor"].astype(str) if obs["donor"].duplicated().any() else 0 * obs.index
        columns = pd.get_dummies(obs[["side", *covariates_of(adata)]], drop_first=True)
        design = np.column_stack([pd.get_dummies(blocks), columns]).astype(float)
        counts = counts[:, counts.sum(axis=0) >= LEAST_COUNTS]
        fit = ep.glm_ql_fit(ep.calc_norm_factors(ep.make_dgelist(counts.T)), design, robust=True)
        tested = design.shape[1] - columns.shape[1] + columns.columns.get_loc(f"side_{side}")
        yield ep.glm_ql_ftest(fit, coef=tested)["table"]["PValue"].fillna(1).to_numpy()


def false_discoveries(test, draws):
    found = [(stats.false_discovery_control(p) < 0.05).sum() for each in draws for p in test(each)]
    return {"% with any": 100 * np.mean(np.array(found) > 0), "mean": np.mean(found)}


if __name__ == "__main__":
    options = start(
        __doc__,
        draws=(20, "of each design"),
        genes=(3000, "the most genes in a draw"),
        tests=(["ours", "edgeR"] if find_spec("edgepython") else ["ours"], "which to run"),
    )
    seeds = range(FIRST_SEED, FIRST_SEED + options.draws)
    tests = {"ours": ours, "edgeR": edger}
    for title, designs in DESIGNS.items():
        rows = {}
        for name, design in designs.items():
            draws = [draw(design, seed, options.genes) for seed in seeds]
            results = {each: false_discoveries(tests[each], draws) for each in options.tests}
            rows[name] = pd.DataFrame(results).unstack()
        show(f"{title}: comparisons with false discoveries", pd.DataFrame(rows).T.round(1))
