"""What the tests of clustering share."""

import scanpy

import scanpy_lag.scanpy as sc

QUICK = {"flavor": "igraph", "n_iterations": 2}


def is_reweighted(adata, **options):
    """Tell whether the import's Leiden works on other weights than scanpy's."""
    found = []
    for module in (scanpy, sc):
        module.tl.leiden(adata, **QUICK, **options)
        found.append(adata.uns["leiden"]["modularity"])
    return found[0] != found[1]
