"""The test on samples beside edgeR and PyDESeq2, where those are installed."""

import contextlib
import io
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import scanpy as sc
from scipy import stats
from sklearn.decomposition import PCA

import scanpy_lag as sl
from tests import data, metrics
from tests.benchmarks.common import seconds, show, start

N_TYPES = 6


def ours(adata, sample_key="donor"):
    table = metrics.side_table(adata, sl.tl.rank_genes_groups, sample_key=sample_key)
    return table["pvals"].to_numpy(), table["logfoldchanges"].to_numpy()


def summed(adata):
    """Give the sums of each donor and side, and the design with the side last."""
    bulk = sc.get.aggregate(adata, ["donor", "side"], "sum")
    paired = bulk.obs["donor"].duplicated().any()
    design = pd.get_dummies(bulk.obs["donor"].astype(str) if paired else ["all"] * bulk.n_obs)
    design = design.set_axis(bulk.obs_names).assign(side=bulk.obs["side"] == "a")
    return np.rint(data.dense(bulk.layers["sum"])).astype(int), design.astype(float)


def edger(adata):
    import edgepython as ep

    counts, design = summed(adata)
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
    parts = {part.__name__: part for part in (power, nulls, agreement, speed, pseudobulk_pca)}
    for name in start(__doc__, parts=(list(parts), "which to run")).parts:
        parts[name]()
