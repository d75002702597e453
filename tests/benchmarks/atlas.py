"""Time and memory for millions of simulated cells in batches, read from disk.

The part "pca" is the fit, and then 50 components of all genes. The part "factors" is a lazy layer
with 30 factors, and then the values of one gene in all cells.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
from anndata.experimental import read_elem_lazy
from anndata.io import sparse_dataset, write_elem
from dask.graph_manipulation import clone
from scipy import sparse

import scanpy_lag as sl
from tests.benchmarks.common import start

N_GENES, N_TYPES, BLOCK, N_BATCHES = 20_000, 30, 2000, 100


def write(path, n_cells=BLOCK * N_BATCHES):
    """Write cell types at about 4% density. Each block is a batch, with effects of its own."""
    rng = np.random.default_rng(0)
    markers = rng.normal(0, 1.5, (N_TYPES, N_GENES)) * (rng.random((N_TYPES, N_GENES)) < 0.05)
    log_rates = rng.normal(0, 2, N_GENES) + markers
    with h5py.File(partial := path.with_suffix(".part"), "w") as file:
        for first in range(0, n_cells, BLOCK):
            parts, effects = [], rng.normal(0, 0.3, N_GENES)
            for label, size in enumerate(rng.multinomial(BLOCK, np.full(N_TYPES, 1 / N_TYPES))):
                rate = np.exp(log_rates[label] + effects)
                depth = rng.poisson(1300 * rng.lognormal(0, 0.5, size))
                genes = np.repeat(
                    np.arange(N_GENES, dtype=np.int32),
                    rng.multinomial(depth.sum(), rate / rate.sum()),
                )
                cells = rng.permutation(np.repeat(np.arange(size, dtype=np.int32), depth))
                parts.append(
                    sparse.csr_matrix(
                        (np.ones(genes.size, np.float32), (cells, genes)), (size, N_GENES)
                    )
                )
            block = sparse.vstack(parts, format="csr")
            if first == 0:
                write_elem(file, "X", block, dataset_kwargs={"indptr_dtype": "int64"})
            else:
                sparse_dataset(file["X"]).append(block)
        density = file["X/data"].size / n_cells / N_GENES
    partial.rename(path)
    print(f"wrote {n_cells:,} cells at {density:.1%} density", flush=True)


def pca_steps(adata, batch_key):
    return {
        "latent_log": lambda: sl.pp.latent_log(adata, batch_key=batch_key),
        "pca": lambda: sl.pp.pca(adata, batch_key=batch_key),
    }


def factor_steps(adata, batch_key):
    return {
        "latent_log": lambda: sl.pp.latent_log(adata, n_factors=30, batch_key=batch_key),
        "one gene": lambda: adata.layers["lag"][:, N_GENES // 2].compute(),
    }


PARTS = {"pca": pca_steps, "factors": factor_steps}


def run(path, part, n_cells, batch_key):
    """Give the time of each step, and the peak memory. Larger sizes read the file several times."""
    sl.settings.progress = False
    with h5py.File(path) as file:
        counts = read_elem_lazy(file["X"], chunks=(5000, N_GENES))
    counts = da.concatenate([clone(counts) for _ in range(n_cells // counts.shape[0])])
    obs, var = (pd.DataFrame(index=np.arange(n).astype(str)) for n in counts.shape)
    obs["batch"] = pd.Categorical(np.arange(n_cells) // BLOCK % N_BATCHES)
    times = {}
    for name, step in PARTS[part](anndata.AnnData(counts, obs, var), batch_key).items():
        begin = time.perf_counter()
        step()
        times[name] = time.perf_counter() - begin
    unit = 1 if sys.platform == "darwin" else 1024
    return times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def compare_sizes(path, part, sizes, batch_key):
    totals, peaks = [], []
    for n_cells in sizes:
        # A process of its own, so that the peak is that of this run.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            times, resident = pool.submit(run, path, part, n_cells, batch_key).result()
        totals.append(sum(times.values()))
        peaks.append(resident)
        steps = ", ".join(f"{name} {value:.0f} s" for name, value in times.items())
        print(f"{part}, {n_cells:,} cells: {steps}; {resident:.2f} GB resident", flush=True)
    if len(sizes) > 1:
        slope = np.polyfit(sizes, peaks, 1)[0] * 1e6
        print(
            f"{sizes[-1] / sizes[0]:.0f} times the cells take {totals[-1] / totals[0]:.1f} times "
            f"as long, and {slope:.2f} GB more for each million"
        )


if __name__ == "__main__":
    options = start(
        __doc__,
        parts=(list(PARTS), "which to run"),
        cells=([200_000, 2_000_000], "the sizes to run, multiples of 200,000"),
        batch_key=("batch", 'or "" to leave the batches in'),
    )
    if not (path := options.out / "atlas.h5").exists():
        write(path)
    for part in options.parts:
        compare_sizes(path, part, options.cells, options.batch_key or None)
