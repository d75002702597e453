"""What the tests of clustering share."""

from unittest import mock

import scanpy_lag.scanpy as sc
from scanpy_lag._drop_in import clusters

QUICK = {"flavor": "igraph", "n_iterations": 2}


def is_reweighted(adata, **options):
    """Tell whether the import's Leiden weights the edges by shared neighbours."""
    weigh = clusters.weigh_by_shared_neighbours
    with mock.patch.object(clusters, weigh.__name__, wraps=weigh) as spy:
        sc.tl.leiden(adata, **QUICK, **options)
    return spy.called
