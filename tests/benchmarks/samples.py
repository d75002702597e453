"""The test on samples beside edgeR and PyDESeq2, where those are installed."""

import contextlib
import io
import time
import tracemalloc
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse, stats
from sklearn.decomposition import PCA

import scanpy_lag as sl
from tests import data, metrics, studies
from tests.benchmarks.common import seconds, show, start

N_TYPES = 6


def ours(adata, **options):
    table = studies.table(adata, **options)
    return table["pvals"].to_numpy(), table["logfoldchanges"].to_numpy()


def summed(adata, covariates=()):
    """Give the sums of each library, and the design with the side last."""
    bulk = sc.get.aggregate(adata, ["donor", "side", *covariates], "sum")
    paired = bulk.obs.groupby("donor", observed=True)["side"].nunique().max() > 1
    design = pd.get_dummies(bulk.obs["donor"].astype(str) if paired else ["all"] * bulk.n_obs)
    design = design.set_axis(bulk.obs_names)
    for name in covariates:
        design = design.join(pd.get_dummies(bulk.obs[name], prefix=name, drop_first=True))
    design = design.assign(side=bulk.obs["side"] == "a")
    return np.rint(data.dense(bulk.layers["sum"])).astype(int), design.astype(float)


def edger(adata, covariates=()):
    import edgepython as ep

    counts, design = summed(adata, covariates)
    fit = ep.glm_ql_fit(
        ep.calc_norm_factors(ep.make_dgelist(counts.T)), design.to_numpy(), robust=True
    )
    table = ep.glm_ql_ftest(fit, coef=design.shape[1] - 1)["table"]
    return table["PValue"].to_numpy(), table["logFC"].to_numpy()


def deseq(adata):
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    counts, design = summed(adata)
    with contextlib.redirect_stdout(io.StringIO()):
        table = pd.DataFrame(counts, design.index)
        fit = DeseqDataSet(counts=table, metadata=design, design=design, quiet=True, n_cpus=2)
        fit.deseq2()
        result = DeseqStats(fit, contrast=np.eye(design.shape[1])[-1], quiet=True, n_cpus=2)
        result.summary()
    return result.results_df["pvalue"].fillna(1).to_numpy(), result.results_df[
        "log2FoldChange"
    ].to_numpy()


TESTS = {"ours": ours, "ours, on cells": partial(ours, sample_key=None)}
TESTS |= {"edgeR": edger} if find_spec("edgepython") else {}
TESTS |= {"PyDESeq2": deseq} if find_spec("pydeseq2") else {}


def splits(n, per_side=4, changed=0.1, paired=False):
    """Yield random halves of the donors of one type and condition, and the genes made to differ."""
    study = data.read("kang_donors")
    types = study.obs["label"].value_counts().index[:N_TYPES]
    for k in range(n):
        rng = np.random.default_rng(k)
        condition = study.obs["condition"] == ("ctrl", "stim")[k // (2 * N_TYPES) % 2]
        adata = study[condition & (study.obs["label"] == types[k // 2 % N_TYPES])]
        yield data.split_donors(adata, rng, per_side, changed, (1, 0.6)[k % 2], paired=paired)


def discoveries(pvals):
    return stats.false_discovery_control(pvals) < 0.05


def power():
    rows = []
    for k, (adata, changed) in enumerate(splits(24)):
        for name, test in TESTS.items():
            if name != "PyDESeq2" or k % 4 == 0:
                found = discoveries(test(adata)[0])
                false = (found & ~changed).sum() / max(found.sum(), 1)
                rows.append((name, k % 4 == 0, 100 * false, 100 * found[changed].mean()))
    table = pd.DataFrame(rows, columns=["test", "few", "false share", "found"])
    for title, part in (
        ("24 splits", table[table["test"] != "PyDESeq2"]),
        ("6", table[table["few"]]),
    ):
        show(
            f"Four against four, {title}", part.drop(columns="few").groupby("test").mean().round(1)
        )


def nulls():
    designs = {f"{n} against {n}": {"per_side": n} for n in (2, 3, 4)} | {
        "paired": {"paired": True}
    }
    rows = {
        (design, name): 100
        * np.mean([np.mean(TESTS[name](a)[0] < 0.01) for a, _ in splits(24, changed=0, **options)])
        for design, options in designs.items()
        for name in TESTS.keys() & {"ours", "edgeR"}
    }
    show("Percentage of p-values below 0.01, with no changes", pd.Series(rows).unstack().round(2))


def replicates(name):
    """Give donors or bulk samples among which nothing should differ."""
    if name in ("CD14 Mono", "CD16 Mono", "CD4 Naive T"):
        adata = data.read("kang_donors")
        return adata[(adata.obs["label"] == name) & (adata.obs["condition"] == "ctrl")].copy()
    adata = data.read(name)
    if name == "zhao_glioblastoma":
        return adata[adata.obs["condition"] == "ctrl"].copy()
    adata.obs["donor"] = pd.Categorical(adata.obs_names)
    if name == "bulk_yeast":
        return adata[adata.obs["clean"] & (adata.obs["label"] != "Snf2")].copy()
    return adata[adata.obs["label"] == "untreated"].copy() if name == "bulk_pasilla" else adata


def plant_changes(adata, n_samples, seed, *, share, folds, one_way):
    """Split some samples at random, and thin a share of at most 4,000 genes with 40 counts."""
    rng = np.random.default_rng(seed)
    donors = rng.permutation(adata.obs["donor"].unique().tolist())[:n_samples]
    adata = adata[adata.obs["donor"].isin(donors)]
    genes = rng.permutation(np.flatnonzero(data.row_sums(adata.X.T) >= 40))[:4000]
    adata = adata[:, np.sort(genes)].copy()
    first = adata.obs["donor"].isin(donors[: n_samples // 2]).to_numpy()
    changed = rng.random(adata.n_vars) < share
    fold = np.exp(rng.uniform(*np.log(folds), adata.n_vars))
    falls_in_first = one_way | (rng.random(adata.n_vars) < 0.5)

    entries = adata.X.tocoo()
    thinned = changed[entries.col] & (falls_in_first[entries.col] == first[entries.row])
    entries.data = rng.binomial(
        entries.data.astype(int), np.where(thinned, 1 / fold[entries.col], 1)
    )
    adata.X = sparse.csr_matrix(entries, dtype=np.float32)
    adata.X.eliminate_zeros()
    adata.obs["side"] = pd.Categorical(np.where(first, "a", "b"))
    return adata, changed


def show_against_edger(title, cases, **options):
    """Test each (name, adata, changed genes), and average the percentages of each name."""
    rows = []
    for name, adata, changed in cases:
        for test in TESTS.keys() & {"ours", "edgeR"}:
            found = discoveries(TESTS[test](adata, **options)[0])
            false = (found & ~changed).sum() / max(found.sum(), 1)
            rows.append((name, test, 100 * false, 100 * found[changed].mean()))
    table = pd.DataFrame(rows, columns=["case", "test", "false share", "found"])
    means = table.pivot_table(["false share", "found"], "case", "test", sort=False)
    means.loc["mean"] = means.mean()
    show(title, means.sort_index(axis=1).round(1))


def planted(sets, n_splits, **changes):
    for name, n_samples in sets:
        adata = replicates(name)
        for seed in range(100, 100 + n_splits):
            yield f"{name}, {n_samples}", *plant_changes(adata, n_samples, seed, **changes)


def one_way():
    tuned = [("bulk_yeast", 6), ("bulk_yeast", 8), ("bulk_pickrell", 20), ("CD14 Mono", 8)]
    others = [("bulk_pasilla", 4), ("zhao_glioblastoma", 4), ("CD4 Naive T", 8), ("CD16 Mono", 8)]
    changes = partial(planted, share=0.3, folds=(1.4, 4))
    show_against_edger("30% of the genes fall", changes(tuned, 8, one_way=True))
    show_against_edger("The same on other data", changes(others, 4, one_way=True))
    show_against_edger("30% of the genes change both ways", changes(tuned, 4, one_way=False))


def two_against_two():
    sets = [("bulk_pickrell", 4), ("bulk_yeast", 4), ("CD14 Mono", 4)]
    cases = planted(sets, 12, share=0.05, folds=(4, 8), one_way=False)
    show_against_edger("5% of the genes change 4- to 8-fold", cases)


def runs():
    for response_sd in (0, 0.15):
        simulate = partial(studies.study_in_runs, effect=studies.EFFECT, response_sd=response_sd)
        cases = (
            (name, simulate(donors, seed=seed), studies.EFFECT != 0)
            for name, donors in studies.DESIGNS_IN_RUNS.items()
            for seed in range(4)
        )
        title = f"Runs that differ within donors, whose responses have an SD of {response_sd}"
        show_against_edger(title, cases, covariates=["run"])


def with_random_conditions(adata, rng, *, paired):
    """Split each donor's cells between the sides. Unless `paired`, each half is a sample."""
    adata.obs["side"] = pd.Categorical(rng.choice(["a", "b"], adata.n_obs))
    if not paired:
        halves = adata.obs["donor"].astype(str) + adata.obs["side"].astype(str)
        adata.obs["donor"] = pd.Categorical(halves)
    return adata


def studies_for_wild_samples(seed):
    """Yield studies in which nothing differs between the sides."""
    rng = np.random.default_rng(seed)
    for name, n_samples in (("bulk_yeast", 16), ("bulk_pickrell", 20), ("CD14 Mono", 8)):
        adata = replicates(name)
        yield name, plant_changes(adata, n_samples, seed, share=0, folds=(1, 1), one_way=True)[0]
    for name in ("CD14 Mono", "CD4 Naive T"):
        for design in ("paired", "unpaired"):
            adata = with_random_conditions(replicates(name), rng, paired=design == "paired")
            yield f"{name}, halves {design}", adata


def wild_samples():
    """Thin 300 of 1,200 genes to 30%, and raise 40 others in the deepest sample of one side."""
    rows = []
    for seed in range(3):
        for name, adata in studies_for_wild_samples(seed):
            rng, on_a = np.random.default_rng(seed), (adata.obs["side"] == "a").to_numpy()
            genes = rng.permutation(np.flatnonzero(data.row_sums(adata.X.T) >= 40))[:1200]
            counts = data.dense(adata.X[:, genes]).astype(int)
            counts[on_a, 100:250] = rng.binomial(counts[on_a, 100:250], 0.3)
            counts[~on_a, 250:400] = rng.binomial(counts[~on_a, 250:400], 0.3)
            adata = sc.AnnData(counts.astype(np.float32), adata.obs[["donor", "side"]])
            donors = adata.obs["donor"].to_numpy()
            deepest = pd.Series(counts.sum(axis=1) * on_a).groupby(donors).sum().idxmax()
            for fold in (20, 50):
                wild = studies.with_wild_sample(adata, on_a & (donors == deepest), range(40), fold)
                for test in TESTS.keys() & {"ours", "edgeR"}:
                    found = discoveries(TESTS[test](wild)[0])
                    rows.append((name, test, fold, found[:40].sum(), found[100:400].sum()))
    table = pd.DataFrame(rows, columns=["case", "test", "fold", "wild", "changed"])
    means = table.pivot_table(["wild", "changed"], "case", ["test", "fold"], sort=False)
    show("Discoveries among 40 wild and 300 changed genes", means.sort_index(axis=1).round(1))


def intervals():
    designs = {
        "2 against 2": "aabb",
        "8 against 8": "ab" * 8,
        "3 pairs": ["ab"] * 3,
        "8 pairs": ["ab"] * 8,
        "3 pairs, and 2 against 2": ["ab"] * 3 + list("aabb"),
    }
    rows = {
        name: 100 * np.mean([studies.coverage(sides, seed) for seed in range(4)], axis=0)
        for name, sides in designs.items()
    }
    table = pd.DataFrame(rows, index=["all genes", "changed genes"])
    show("Percentage of 95% intervals that hold the truth", table.round(1))


def whole_study():
    adata, design = data.read("kang_donors"), {"reference": "ctrl", "sample_key": "donor"}

    def loop(cells):
        tables = {}
        for name in cells.obs["label"].cat.categories:
            of_type = cells[cells.obs["label"] == name].copy()
            sl.tl.rank_genes_groups(of_type, "condition", **design)
            tables[name] = sc.get.rank_genes_groups_df(of_type, "stim")
        return pd.concat(tables, names=["group"]).reset_index("group")

    one_call = partial(
        sl.tl.compare_conditions, condition_key="condition", groupby="label", **design
    )
    ways = {"compare_conditions": one_call, "a loop over rank_genes_groups": loop}
    found = {name: way(adata).query("pvals_adj < 0.05")["group"] for name, way in ways.items()}
    counts = {name: groups.astype(str).value_counts() for name, groups in found.items()}
    show("Discoveries at 5% FDR", pd.DataFrame(counts))
    times = {name: seconds(way, lambda: adata, 2) for name, way in ways.items()}
    show("Seconds for all cell types", pd.Series(times).round(2))


def subsets():
    adata = data.log_normalised(dict(real_cases())["monocytes"])
    whole = pd.Series(ours(adata)[1], adata.var_names)
    rows = {}
    for n_genes in (100, 500, 2000):
        variable = sc.pp.highly_variable_genes(adata, n_top_genes=n_genes, inplace=False)
        genes = adata.var_names[variable["highly_variable"].to_numpy()]
        with_raw, only_counts = adata[:, genes].copy(), dict(real_cases())["monocytes"][:, genes]
        with_raw.raw = adata
        parts = {
            "with .raw": with_raw,
            "with library sizes": adata[:, genes].copy(),
            "with neither": sc.AnnData(only_counts.X.copy(), adata.obs[["donor", "side"]]),
        }
        rows[n_genes] = {name: np.median(ours(x)[1] - whole[genes]) for name, x in parts.items()}
    title = "Variable genes: median log2 fold change, less that among all genes"
    show(title, pd.DataFrame(rows).round(2))


def real_cases():
    flies, cells = data.read("bulk_pasilla"), data.read("kang_donors")
    flies.obs["donor"] = pd.Categorical(flies.obs_names)
    cells = cells[cells.obs["label"] == "CD14 Mono"].copy()
    for name, adata, tested in (
        ("bulk_pasilla", flies, flies.obs["label"] == "treated"),
        ("monocytes", cells, cells.obs["condition"] == "stim"),
    ):
        adata.obs["side"] = pd.Categorical(np.where(tested, "a", "b"))
        yield name, adata[:, data.row_sums(adata.X.T) >= 40].copy()


def agreement():
    rows = {}
    for name, adata in real_cases():
        (p, change), (their_p, their_change) = ours(adata), edger(adata)
        found, theirs = discoveries(p), discoveries(their_p)
        rows[name] = {
            "ours": found.sum(),
            "edgeR": theirs.sum(),
            "both": (found & theirs).sum(),
            "r of fold changes": np.corrcoef(change, their_change)[0, 1],
            "slope": np.polyfit(their_change, change, 1)[0],
        }
    show("Discoveries at 5% FDR", pd.DataFrame(rows).T.round(3))


def speed():
    adata = dict(real_cases())["monocytes"]
    times = {name: seconds(test, adata.copy, 2) for name, test in TESTS.items()}
    show("Seconds on the monocytes", pd.Series(times).round(3))


def study_with_levels(kind, n_levels, n_genes=500):
    """Simulate a study that has ten times the cells for ten times the levels."""
    per_level = 4 if kind in ("runs of unpaired samples", "sites of pairs") else 2
    library = np.repeat(np.arange(per_level * n_levels), 5)
    adata = data.simulate(library.size, np.geomspace(0.3, 8, n_genes), 0.5)
    adata.obs["side"] = np.where(library % 2, "a", "b")
    adata.obs["donor"] = library if "samples" in kind else library // 2
    if kind not in ("samples", "pairs"):
        adata.obs["level"] = pd.Categorical(library // per_level)
    return adata


def growth():
    """Ten times the levels may take twelve times the CPU time and memory."""

    def cost(adata):
        covariates = ["level"] if "level" in adata.obs else None
        options = {"reference": "b", "sample_key": "donor", "covariates": covariates, "n_jobs": 1}
        begin = time.process_time()
        sl.tl.compare_conditions(adata, "side", **options)
        cpu_seconds = time.process_time() - begin
        tracemalloc.start()
        sl.tl.compare_conditions(adata, "side", **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return pd.Series({"CPU time": cpu_seconds, "memory": peak})

    kinds = "samples", "pairs", "runs of unpaired samples", "sites of pairs"
    cost(study_with_levels("samples", 30))  # compiles the kernels
    rows = {
        kind: cost(study_with_levels(kind, 300)) / cost(study_with_levels(kind, 30))
        for kind in kinds
    }
    show("The cost of 300 levels, as a multiple of that of 30", pd.DataFrame(rows).T.round(1))


def pseudobulk_pca():
    import edgepython as ep
    from pydeseq2.dds import DeseqDataSet

    cells = data.read("kang_donors")
    bulk = sc.get.aggregate(
        cells[cells.obs["label"].notna()], ["label", "condition", "donor"], "sum"
    )
    counts = data.dense(bulk.layers["sum"])
    counts = counts[:, np.sort(np.argsort(-counts.sum(axis=0))[:4000])]
    group = bulk.obs.groupby(["label", "condition"], observed=True).ngroup().to_numpy()
    fit = DeseqDataSet(
        counts=pd.DataFrame(counts.astype(int), bulk.obs_names),
        metadata=bulk.obs,
        design="~1",
        quiet=True,
        n_cpus=2,
    )
    fit.vst(fit_type="mean")
    values = {
        "log1p per 10,000": np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True)),
        "log CPM": np.asarray(ep.cpm(ep.calc_norm_factors(ep.make_dgelist(counts.T)), log=True)).T,
        "VST": fit.layers["vst_counts"],
    }
    scores = {"sl.pp.pca": sl.pp.pca(sc.AnnData(counts), 10, copy=True).obsm["X_pca"]}
    scores |= {name: PCA(10, random_state=0).fit_transform(x) for name, x in values.items()}
    rows = {}
    for name, each in scores.items():
        table = pd.DataFrame(np.column_stack([np.log(counts.sum(axis=1)), each]))
        depth, *within = (table - table.groupby(group).transform("mean")).to_numpy().T
        explained = np.sum((within @ depth) ** 2) / (depth @ depth) / np.sum(np.square(within))
        alike = np.mean(group[metrics.neighbours(each, 5)] == group[:, None])
        rows[name] = {"purity": 100 * alike, "variance from depth": 100 * explained}
    show(f"{len(counts)} pseudobulks", pd.DataFrame(rows).T.round(1))


if __name__ == "__main__":
    simulations = power, nulls, one_way, two_against_two, runs, wild_samples, intervals, growth
    on_real_data = subsets, agreement, speed, whole_study, pseudobulk_pca
    parts = {part.__name__: part for part in (*simulations, *on_real_data)}
    for name in start(__doc__, parts=(list(parts), "which to run")).parts:
        parts[name]()
