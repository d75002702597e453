"""How close values come to the truth: held-out molecules, surface protein, and genes of noise."""

import anndata
import numpy as np
import pandas as pd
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


def with_rare_types(name, cut=None, n_cells=4000):
    """Give a set's labelled cells. From the type of rank `cut` on, every third keeps 15 cells."""
    adata = data.read(name)
    adata = adata[adata.obs["label"].notna()]
    adata = adata[np.sort(np.random.default_rng(0).permutation(adata.n_obs)[:n_cells])]
    label = adata.obs["label"].astype(str)
    is_cut = label.isin([] if cut is None else label.value_counts().index[cut::3])
    return data.seen_in(adata[~is_cut | (label.groupby(label).cumcount() < 15)].copy(), 3)


def lacking_markers(adata):
    """List the markers of one type that a rare type lacks, as (gene, that type, rare type).

    A type's markers are the 30 genes whose rate there is most above that of the median type, if
    tenfold and with half a count per cell. A rare type has 4 cells to 2% of all. It lacks a marker
    if it has under a twentieth of that rate, where the rate would have given it 10 counts or more.
    """
    label = adata.obs["label"].astype(str)
    sizes = label.value_counts().loc[lambda n: n >= 4]
    counts = np.array(
        [data.row_sums(adata.X[(label == each).to_numpy()].T) for each in sizes.index]
    )
    depths = counts.sum(axis=1)
    rates = counts / depths[:, None]
    fold = rates / (np.median(rates, axis=0) + 1e-5)
    fold *= (counts >= 0.5 * sizes.to_numpy()[:, None]) & (rates == rates.max(axis=0))
    return [
        (gene, sizes.index[owner], sizes.index[rare])
        for owner in range(sizes.size)
        for gene in np.argsort(-fold[owner])[:30]
        for rare in np.flatnonzero(sizes <= 0.02 * adata.n_obs)
        if fold[owner, gene] >= 10
        and rates[owner, gene] * depths[rare] >= max(10, 20 * counts[rare, gene])
    ]


def shown_levels(values, label, lacking):
    """Give each marker's mean value in the rare type, from 0 (median type) to 1 (its own type)."""
    genes = np.unique([gene for gene, _, _ in lacking])
    means = pd.DataFrame(values[:, genes], columns=genes).groupby(np.asarray(label, str)).mean()
    means -= means.median()
    return np.array([means.loc[r, gene] / max(means.loc[t, gene], 1e-6) for gene, t, r in lacking])
