"""How close values come to the truth: held-out molecules, surface protein, and genes of noise."""

import anndata
import numpy as np
from scipy import sparse

from tests import data

# Antibodies whose gene has another name.
GENE_OF = {
    "CD3": "CD3E", "CD8a": "CD8A", "CD10": "MME", "CD11b": "ITGAM", "CD11c": "ITGAX",
    "CD16": "FCGR3A", "CD21": "CR2", "CD25": "IL2RA", "CD39": "ENTPD1", "CD56": "NCAM1",
    "CD71": "TFRC", "CD95": "FAS", "CD123": "IL3RA", "CD127": "IL7R", "CD141": "THBD",
    "CD185": "CXCR5", "CD197": "CCR7", "CD278": "ICOS", "CD319": "SLAMF7", "HLA-DR": "HLA-DRA",
    "IgD": "IGHD", "IgM": "IGHM", "PD-1": "PDCD1",
}  # fmt: skip


def split_molecules(name, n_cells=2000):
    """Keep each molecule with probability 0.9; give those, and the others."""
    rng, adata = np.random.default_rng(0), data.read(name)
    adata = adata[np.sort(rng.permutation(adata.n_obs)[:n_cells])]
    kept = data.thin(adata, 0.9, rng)
    cells, genes = data.row_sums(kept.X) > 0, kept.X.getnnz(axis=0) >= 3
    return anndata.AnnData(kept.X[cells][:, genes]), (adata.X - kept.X)[cells][:, genes].tocoo()


def held_out_gain(rates, kept, held):
    """Give the mean log probability of a held-out molecule over that under one rate for each gene,
    in thousandths of a nat."""
    mean = data.row_sums(kept.X.T) / kept.X.sum()
    own = rates[held.row, held.col] / rates.sum(axis=1, dtype=float)[held.row]
    return 1000 * np.average(np.log(own / mean[held.col]), weights=held.data)


def protein_pairs(adata):
    """Give each matched gene's position and its protein: log1p, less the cell's mean."""
    protein = np.log1p(adata.obsm["protein"].astype(float))
    protein = protein.sub(protein.mean(axis=1), axis=0)
    names = [name.removesuffix("_TotalSeqB").replace(".", "-") for name in protein]
    genes = adata.var_names.get_indexer([GENE_OF.get(name, name) for name in names])
    return genes[genes >= 0], protein.to_numpy()[:, genes >= 0]


def protein_correlation(values, adata):
    genes, protein = protein_pairs(adata)
    return np.mean(
        [np.corrcoef(values[:, g], p)[0, 1] for g, p in zip(genes, protein.T, strict=True)]
    )


def with_noise_genes(adata, n=300):
    """Add genes whose counts depend on depth alone, at mean counts from 0.02 to 2."""
    depth = data.row_sums(adata.X)
    noise = np.random.default_rng(0).poisson(
        np.outer(depth / depth.mean(), np.geomspace(0.02, 2, n))
    )
    return sparse.hstack([adata.X, noise], "csr", np.float32)
