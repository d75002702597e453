"""Compare the neighbour graphs of all pipelines: print the tables and draw the figure."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from tests import data, metrics
from tests.benchmarks.common import cached, show, start
from tests.benchmarks.pipelines import PIPELINES, SLOW

UMI_SETS = [
    "zheng_facs", "pbmc3k", "kang_ifnb", "cite_teaseq", "paul15", "worm_embryo", "worm_neuron",
    "rnamix_celseq2", "mix_celseq2_3cl", "spatial_mob", "visium_dlpfc", "starmap_mpfc",
]  # fmt: skip
READ_SETS = ["pollen", "deng_embryo", "buettner_cellcycle", "pancreas_baron_seger"]
CONTROLS = ["ctrl_rnamix_equal", "ctrl_ercc_svensson"]
BASELINES = ["log1p, median depth", "log1p, per 10,000"]
IMPORTS = {"the import": "tutorial", "the import, legacy tutorial": "legacy tutorial"}
THINNED_TO = {"rnamix": 4500, "mix": 150}  # at full depth, every pipeline separates these


def labelled(name, rng):
    adata = data.read(name)
    adata = adata[
        adata.obs["label"].notna() & (adata.obs.get("demuxlet_cls", "SNG") == "SNG")
    ].copy()
    if target := THINNED_TO.get(name.split("_")[0]):
        adata = data.thin(adata, target / np.median(data.row_sums(adata.X)), rng)
    return usable(adata)


def usable(adata):
    adata = data.seen_in(adata, 3)
    return adata[data.row_sums(adata.X) > 0].copy()


def on_labelled(name, seed, pipeline):
    rng, reduce = np.random.default_rng(seed), (PIPELINES | SLOW)[pipeline]
    even = labelled(name, rng)
    uneven = usable(data.split(even, even.n_obs // 2, 0.25, rng))
    # scVI's dimensions have no order, so the first ten are no summary.
    sizes = {"components": (30,)} if pipeline == "scVI" else {}
    found = {"purity": metrics.purity(reduce(even.copy()), even.obs["label"], **sizes)}
    if pipeline not in SLOW:
        scores = reduce(uneven.copy())
        found["uneven"] = metrics.purity(scores, uneven.obs["label"])
        found["mixing"] = metrics.mixing(scores, uneven.obs["side"])
    return found


def on_control(name, pipeline):
    adata = usable(data.read(name))
    return metrics.depth_correlation(PIPELINES[pipeline](adata.copy()), data.row_sums(adata.X))


def report(table, out):
    by_set = table.groupby(["pipeline", "set"], sort=False).mean().drop(columns="seed")
    gain = by_set.sub(by_set.loc[BASELINES].groupby("set").max(), level="set")
    show("Purity", by_set["purity"].unstack("pipeline", sort=False).round(1))
    show("sl.pp.pca", by_set.loc["sl.pp.pca"].round(1))
    for title, sets in (("all", UMI_SETS + READ_SETS), ("UMI", UMI_SETS), ("read", READ_SETS)):
        some = gain[gain.index.isin(sets, level="set")].groupby("pipeline", sort=False)
        summary = some.agg(["mean", "median", "min"]).round(1)
        show(f"Gain over the better log1p on {title} sets", summary)
    for changed, original in IMPORTS.items():
        difference = (by_set.loc[changed] - by_set.loc[original]).reindex(UMI_SETS)
        show(f"{changed} less {original}", difference.agg(["mean", "median", "min"]).round(1))

    names = list(gain.index.unique("pipeline"))
    figure = Figure(figsize=(10, 4.1), layout="constrained")
    titles = ["Purity", "Purity at uneven depth", "Depth mixing"]
    for ax, metric, title in zip(figure.subplots(1, 3, sharey=True), gain, titles, strict=True):
        colors = ["#0072B2" if k < 5 else "#B0B0B0" for k in range(len(names))]
        ax.barh(names, gain[metric].groupby("pipeline").median()[names], color=colors)
        for y, name in enumerate(names):
            per_set = gain.loc[name, metric]
            ax.plot(per_set, np.full(len(per_set), y), ".", color="black", markersize=3)
        ax.axvline(0, color="black", linewidth=0.7)
        ax.set(title=title, xlabel="points above the better log1p", ylim=(len(names) - 0.4, -0.6))
    legend = [
        Patch(color="#0072B2", label="this package: median over the sets"),
        Patch(color="#B0B0B0", label="other methods: median"),
        Line2D([], [], color="black", marker=".", linestyle="", label="one data set"),
    ]
    figure.legend(handles=legend, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(out / "neighbours.png", dpi=90)


if __name__ == "__main__":
    options = start(
        __doc__,
        seeds=(1, "how many random splits; the slow pipelines run on the first"),
        sets=(UMI_SETS + READ_SETS, "the labelled data sets"),
        pipelines=([*PIPELINES, "scVI"], f"any of these, or {list(SLOW)}"),
    )
    rows = [
        {"pipeline": pipeline, "set": name, "seed": seed}
        | cached(options.out, on_labelled, name, seed, pipeline)
        for pipeline in options.pipelines
        for seed in range(1 if pipeline in SLOW else options.seeds)
        for name in options.sets
    ]
    if set(PIPELINES) <= set(options.pipelines):
        report(pd.DataFrame(rows), options.out)
        controls = {
            c: {p: cached(options.out, on_control, c, p) for p in PIPELINES} for c in CONTROLS
        }
        show("Largest |r| of a component with log depth", pd.DataFrame(controls).round(2))
    else:
        show("Results", pd.DataFrame(rows).round(1))
