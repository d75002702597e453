"""Time and memory, as ratios to what users run today."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import cache, partial

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

import scanpy_lag as sl
import scanpy_lag.scanpy
from tests import data
from tests.benchmarks.common import seconds, show, start

FIRST_RUN = """
import sys, time
start = time.perf_counter()
import {module} as sc
adata = sc.read_h5ad(sys.argv[1])
adata = adata[adata.obs["label"].notna(), adata.X.getnnz(axis=0) >= 3].copy()
sc.pp.normalize_total(adata)
sc.pp.log1p(adata)
sc.pp.highly_variable_genes(adata, n_top_genes=2000)
sc.pp.pca(adata)
sc.tl.rank_genes_groups(adata, "label")
print(time.perf_counter() - start)
"""


def report(what, ours, against, theirs, unit="s"):
    print(
        f"{what}: {ours:.3g} {unit}; {against}: {theirs:.3g} {unit}; ratio {ours / theirs:.3g}",
        flush=True,
    )


def log1p(adata, log=sc.pp.log1p):
    sc.pp.normalize_total(adata)
    log(adata)


@cache
def tiled(n_copies=20):
    """pbmc3k many times over, each cell thinned to between 60% and 100%."""
    rng = np.random.default_rng(0)
    adata = anndata.AnnData(sparse.vstack([data.read("pbmc3k", 3).X] * 20, format="csr"))
    parts = [
        data.thin(adata, rng.uniform(0.6, 1, adata.n_obs), rng).X for _ in range(0, n_copies, 20)
    ]
    return anndata.AnnData(sparse.vstack(parts, format="csr")[: 2700 * n_copies])


def peak(function, adata):
    tracemalloc.start()
    function(adata)
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size / 1e9


def small():
    adata = data.read("pbmc3k", 3)
    ours = seconds(sl.pp.latent_log, adata.copy)
    baseline = seconds(log1p, adata.copy)
    report("latent_log on pbmc3k", ours, "normalize_total + log1p", baseline)
    pearson = seconds(sc.experimental.pp.normalize_pearson_residuals, adata.copy)
    report("latent_log", ours, "Pearson residuals", pearson)


def in_a_process(code, **env):
    command = [
        sys.executable,
        "-W",
        "ignore",
        "-c",
        code,
        str((data.DATA / "pbmc3k.h5ad").resolve()),
    ]
    return float(subprocess.check_output(command, env=os.environ | env))


def compilation():
    def first_run(module):
        with tempfile.TemporaryDirectory() as cache:
            return in_a_process(FIRST_RUN.format(module=module), NUMBA_CACHE_DIR=cache)

    ours, theirs = np.min(
        [[first_run(m) for m in ("scanpy_lag.scanpy", "scanpy")] for _ in "ab"], 0
    )
    report("the first run ever", ours, "scanpy's", theirs)


def batches():
    adata = tiled().copy()
    adata.obs["batch"] = np.arange(adata.n_obs) // 2700
    times = [seconds(partial(sl.pp.pca, batch_key=key), adata.copy, 2) for key in ("batch", None)]
    report("pca with 20 batches", times[0], "without", times[1])


def large():
    adata = tiled()

    def time_on(matrix, **options):
        return seconds(
            lambda a: sl.pp.latent_log(a, values="counts", **options),
            lambda: anndata.AnnData(matrix),
        )

    floor = seconds(log1p, adata.copy) + seconds(
        lambda shape: np.ones(shape, np.float32), lambda: adata.shape
    )
    ours = time_on(adata.X, n_jobs=2)
    report(f"latent_log on {adata.shape}", ours, "the floor", floor)
    report("one thread", time_on(adata.X, n_jobs=1), "two", ours)
    real = adata.X.copy()
    real.data *= np.random.default_rng(1).uniform(0.5, 1.5, real.nnz).astype(np.float32)
    report("counts that are not whole", time_on(real, n_jobs=2), "UMI counts", ours)


def memory():
    def lazy_pca(adata):
        sl.pp.latent_log(adata, lazy=True)
        sl.pp.pca(adata)

    adata = tiled().copy()
    lazy_pca(adata[:500].copy())
    layer = adata.n_obs * adata.n_vars * 4 / 1e9
    report("peak of latent_log", peak(sl.pp.latent_log, adata.copy()), "the layer", layer, "GB")
    report("peak of lazy=True + pca", peak(lazy_pca, adata), "the layer", layer, "GB")
    one = seconds(lambda a: a[:, 7000].layers["lag"].compute(), lambda: adata)
    print(f"one gene of the lazy layer: {one:.2f} s")


#: From counts to PCA.
USUAL_STEPS = {
    "normalize_total": {},
    "log1p": {},
    "highly_variable_genes": {"n_top_genes": 2000},
    "pca": {},
}


def usual(adata, module=sc):
    """Run the usual steps, and give the seconds of each."""
    times = {}
    for name, options in USUAL_STEPS.items():
        begin = time.perf_counter()
        getattr(module.pp, name)(adata, **options)
        times[name] = time.perf_counter() - begin
    return times | {"all": sum(times.values())}


def compare_usual_steps(adata, repeats):
    """Let scanpy and the import take turns, and show the best run of each."""
    modules = {"scanpy": sc, "the import": scanpy_lag.scanpy}
    runs = [{k: usual(adata.copy(), each) for k, each in modules.items()} for _ in range(repeats)]
    best = {k: min((run[k] for run in runs), key=lambda times: times["all"]) for k in modules}
    show(f"Seconds on {adata.shape}", pd.DataFrame(best).T.round(2))
    report("the import", best["the import"]["all"], "scanpy", best["scanpy"]["all"])
    if adata.n_obs > 10_000:
        theirs, ours = (peak(partial(usual, module=m), adata.copy()) for m in modules.values())
        report("its peak", ours, "scanpy's", theirs, "GB")


def usual_steps():
    compare_usual_steps(data.read("pbmc3k", 3), 7)
    compare_usual_steps(tiled(), 5)


def half_a_million():
    """This needs about 12 GB of memory."""
    usual(data.read("pbmc3k", 3), scanpy_lag.scanpy)  # which compiles
    compare_usual_steps(tiled(185), 1)


def pca():
    def ours(adata):
        sl.pp.latent_log(adata, lazy=True)
        sl.pp.pca(adata)

    small = data.read("pbmc3k", 3)
    for adata, repeats in ((small, 5), (tiled(), 2)):
        times = (seconds(each, adata.copy, repeats) for each in (ours, usual))
        report(f"latent_log + pca on {adata.shape}", next(times), "scanpy on 2,000", next(times))


def covariate():
    def ours(adata, **options):
        sl.pp.latent_log(adata, **options)
        sl.pp.pca(adata)

    small = data.read("pbmc3k", 3)
    mitochondrial = small[:, small.var_names.str.startswith("MT-")].X
    small.obs["share"] = data.row_sums(mitochondrial) / data.row_sums(small.X)
    removed = partial(ours, covariates="share", remove_covariates=True)
    plain = seconds(ours, small.copy, 3)
    report("with a numeric covariate", seconds(removed, small.copy, 3), "without", plain)


def drop_in():
    def notebook(adata, module):
        usual(adata, module)
        module.tl.rank_genes_groups(adata, "label")

    adata, labels = tiled()[:50_000].copy(), data.read("pbmc3k").obs["label"].cat.codes
    adata.obs["label"] = pd.Categorical(np.resize(labels, adata.n_obs).astype(str))
    ours, theirs = (partial(notebook, module=module) for module in (scanpy_lag.scanpy, sc))
    report("the import", seconds(ours, adata.copy, 2), "scanpy", seconds(theirs, adata.copy, 2))
    report("its peak", peak(ours, adata.copy()), "scanpy's", peak(theirs, adata.copy()), "GB")


def factors():
    adata, smooth = data.read("pbmc3k", 3), partial(sl.pp.latent_log, n_factors=30)
    pearson = seconds(sc.experimental.pp.normalize_pearson_residuals, adata.copy)
    report("30 factors on pbmc3k", seconds(smooth, adata.copy, 3), "Pearson residuals", pearson)
    layer = adata.n_obs * adata.n_vars * 4 / 1e9
    report("their peak", peak(smooth, adata.copy()), "the layer", layer, "GB")
    ours, theirs = (seconds(each, tiled().copy, 2) for each in (smooth, usual))
    report(f"30 factors on {tiled().shape}", ours, "scanpy on 2,000", theirs)


def chunks():
    counts = data.dense(tiled().X[:16_000, ::20])
    layers = (sl.pp.latent_log(da.from_array(counts, (rows, -1))) for rows in (4, 64))
    times = [seconds(lambda x: x[:, 5].compute(), lambda x=layer: x, 2) for layer in layers]
    report("one gene of 4,000 chunks", times[0], "of 250", times[1])


if __name__ == "__main__":
    every = [usual_steps, half_a_million, pca, drop_in, small, factors, covariate, batches]
    every += [large, memory, chunks, compilation]
    parts = {part.__name__: part for part in every}
    for name in start(__doc__, parts=(list(parts), "which to run")).parts:
        parts[name]()
