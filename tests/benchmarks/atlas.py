"""Fit, and 50 components of all genes, for millions of simulated cells in batches, from disk."""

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


def run(path, n_cells, batch_key):
    """Larger sizes read the file several times over."""
    sl.settings.progress = False
    with h5py.File(path) as file:
        counts = read_elem_lazy(file["X"], chunks=(5000, N_GENES))
    counts = da.concatenate([clone(counts) for _ in range(n_cells // counts.shape[0])])
    obs, var = (pd.DataFrame(index=np.arange(n).astype(str)) for n in counts.shape)
    obs["batch"] = pd.Categorical(np.arange(n_cells) // BLOCK % N_BATCHES)
    adata, times = anndata.AnnData(counts, obs, var), {}
    for step in (sl.pp.latent_log, sl.pp.pca):
        begin = time.perf_counter()
        step(adata, batch_key=batch_key)
        times[step.__name__] = time.perf_counter() - begin
    unit = 1 if sys.platform == "darwin" else 1024
    return times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


if __name__ == "__main__":
    options = start(
        __doc__,
        cells=([200_000, 2_000_000], "the sizes to run, multiples of 200,000"),
        batch_key=("batch", 'or "" to leave the batches in'),
    )
    if not (path := options.out / "atlas.h5").exists():
        write(path)
    peaks = []
    for n_cells in options.cells:
        # A process of its own, so that the peak is that of this run.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            times, resident = pool.submit(run, path, n_cells, options.batch_key or None).result()
        peaks.append(resident)
        steps = ", ".join(f"{name} {value:.0f} s" for name, value in times.items())
        print(f"{n_cells:,} cells: {steps}; {resident:.2f} GB resident", flush=True)
    if len(peaks) > 1:
        slope = np.polyfit(options.cells, peaks, 1)[0] * 1e6
        print(f"{slope:.2f} GB for each further million cells")
