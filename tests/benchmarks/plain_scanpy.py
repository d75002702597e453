"""The one replaced line, and the layers, against log1p in plain scanpy."""

from functools import partial

import numpy as np
import pandas as pd
import scanpy as sc

import scanpy_lag as sl
from tests import data, metrics
from tests.benchmarks import speed
from tests.benchmarks.common import cached, purity_by_type, seconds, show, start
from tests.benchmarks.neighbours import labelled, usable

#: The constants of our log were chosen on these sets, and the others were held out.
CHOSEN_ON = ["pbmc3k", "zheng_facs", "kang_ifnb", "worm_embryo", "paul15", "rnamix_celseq2"]
HELD_OUT = [
    "cite_teaseq", "worm_neuron", "mix_celseq2_3cl", "spatial_mob", "visium_dlpfc", "starmap_mpfc",
    "baron_human", "marques_oligo",
]  # fmt: skip
MAX_CELLS, N_GENES, N_COMPS, N_MARKERS = 2000, 2000, 30, 200
LOGS = {"log1p": sc.pp.log1p, "ours": sl.pp.log1p}
#: The target sum of each of scanpy's tutorials. The legacy one also scales.
TUTORIALS = {"tutorial": None, "legacy": 1e4}
LAYERS = {"default layer": None, "30 factors": 30}


def even_and_uneven(name):
    """Give some cells of a set, and the same cells with a random half thinned to 25%."""
    rng = np.random.default_rng(0)
    even = labelled(name, rng)
    if even.n_obs > MAX_CELLS:
        even = usable(even[np.sort(rng.permutation(even.n_obs)[:MAX_CELLS])].copy())
    even.obs["label"] = even.obs["label"].astype(str).astype("category")
    return even, usable(data.split(even, even.n_obs // 2, 0.25, rng))


def logged(counts, tutorial, log):
    adata = counts.copy()
    sc.pp.normalize_total(adata, target_sum=TUTORIALS[tutorial])
    LOGS[log](adata)
    return adata


def scores(adata, *, scale=False):
    """Run scanpy's variable genes and PCA."""
    genes = sc.pp.highly_variable_genes(adata, n_top_genes=N_GENES, inplace=False)
    values = data.dense(adata.X[:, genes["highly_variable"].to_numpy()])
    return sc.pp.pca(sc.pp.scale(values, max_value=10) if scale else values, N_COMPS)


def markers(adata):
    sizes = adata.obs["label"].value_counts()
    sc.tl.rank_genes_groups(adata, "label", groups=list(sizes.index[sizes > 1]), method="t-test")
    return sc.get.rank_genes_groups_df(adata, None).set_index(["group", "names"])


def after_log1p(name, tutorial):
    """Measure scanpy's log1p and ours, whose X is that of `latent_log`."""
    even, uneven = (
        {log: logged(each, tutorial, log) for log in LOGS} for each in even_and_uneven(name)
    )
    found, by_type, scale = {}, {}, tutorial == "legacy"
    for log in LOGS:
        even_scores, labels = scores(even[log], scale=scale), even[log].obs["label"]
        found[f"purity, {log}"] = metrics.purity(even_scores, labels)
        by_type[log] = pd.Series(purity_by_type(even_scores, labels))
        found[f"mixing, {log}"] = metrics.mixing(
            scores(uneven[log], scale=scale), uneven[log].obs["side"]
        )
        found[f"false markers, {log}"] = metrics.discoveries(uneven[log], method="t-test")
    gain = by_type["ours"] - by_type["log1p"]
    found["worst type"], found["its name"] = gain.min(), gain.idxmin()
    theirs, ours = (markers(even[log]) for log in LOGS)
    top = theirs["scores"].nlargest(N_MARKERS).index
    found["fold changes"] = (ours["logfoldchanges"][top] / theirs["logfoldchanges"][top]).median()
    return found


def on_layer(name, layer):
    """Put a layer of `latent_log` into X, and carry on with scanpy."""
    found = {}
    for counts, metric, key in zip(
        even_and_uneven(name), (metrics.purity, metrics.mixing), ("label", "side"), strict=True
    ):
        sl.pp.latent_log(counts, n_factors=LAYERS[layer])
        counts.X = counts.layers["lag"]
        found[f"{metric.__name__}, {layer}"] = metric(scores(counts), counts.obs[key])
    return found


def table_of(measure, sets, out):
    cases = [(name, tutorial) for name in sets for tutorial in TUTORIALS]
    return pd.DataFrame({case: cached(out, measure, *case) for case in cases}).T.infer_objects()


def report_log1p(title, sets, out):
    table = table_of(after_log1p, sets, out)
    for metric in ("purity", "mixing"):
        table[f"{metric} gain"] = table[f"{metric}, ours"] - table[f"{metric}, log1p"]
    show(title, table.round(2))
    table = table.drop(columns="its name")
    show(
        "Means",
        pd.concat([table.groupby(level=1).mean(), table.mean().to_frame("both").T]).round(2),
    )


def chosen(out):
    report_log1p("The sets on which the constants were chosen", CHOSEN_ON, out)


def held_out(out):
    report_log1p("Other sets", HELD_OUT, out)


def layers(out):
    rows = {}
    for name in CHOSEN_ON:
        baseline = cached(out, after_log1p, name, "tutorial")
        rows[name] = {key: baseline[key] for key in ("purity, log1p", "mixing, log1p")}
        for layer in LAYERS:
            rows[name] |= cached(out, on_layer, name, layer)
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    show("scanpy's variable genes and PCA on the layers", table.round(1))


def time(_):
    ours, theirs = (
        seconds(partial(speed.log1p, log=LOGS[log]), speed.tiled().copy, repeats=3)
        for log in ("ours", "log1p")
    )
    speed.report("normalize_total + sl.pp.log1p, 54,000 cells", ours, "scanpy's", theirs)
    with_layer = seconds(partial(speed.log1p, log=sl.pp.latent_log), speed.tiled().copy, repeats=3)
    speed.report("normalize_total + latent_log", with_layer, "scanpy's", theirs)


PARTS = {part.__name__: part for part in (chosen, held_out, layers, time)}

if __name__ == "__main__":
    options = start(__doc__, parts=(list(PARTS), "which figures to measure"))
    for part in options.parts:
        PARTS[part](options.out)
