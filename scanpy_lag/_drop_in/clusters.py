"""Leiden and Louvain on a graph of our PCA, such that rare types keep their clusters.

scanpy's function runs on a stand-in for the object, whose graph has the edge weights of
`_model/shared_neighbours.py`. The user's graph is never changed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scanpy import logging
from scipy import sparse

from .._input.source import column
from .._model.shared_neighbours import equivalent_resolution, weigh_by_shared_neighbours
from .._store.records import in_memory
from .calls import tables
from .calls.call import Call, replaces
from .graph_origin import connectivities_of, find_graph, is_of_our_pca

#: With any of these arguments, the user has chosen the graph or its weights.
_OWN_WEIGHTS = ("adjacency", "weights", "node_weights")
#: The `partition_type` that is modularity with a resolution, and scanpy's default.
_MODULARITY = "RBConfigurationVertexPartition"


@replaces(sc.tl.leiden, tables.LEIDEN)
def leiden(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's Leiden. On a graph of this package's PCA, weight edges by shared neighbours.

    That keeps rare types from merging into their neighbours. A `resolution` gives about as many
    clusters as it does after scanpy's pipeline. The graph in `obsp` stays as it is.
    """
    if not call.obeyed.get("use_weights", True):
        return call.in_scanpy()
    return _cluster(call, call.obeyed.get("resolution", 1))


if hasattr(sc.tl, "louvain"):

    @replaces(sc.tl.louvain, tables.LOUVAIN)
    def louvain(call: Call) -> Any:  # noqa: ANN401
        """Run scanpy's Louvain, with the edge weights and the scale of ``leiden``.

        On a graph of this package's PCA those weights always count, whatever `use_weights` is.
        """
        if call.obeyed.get("flavor", "vtraag") != "vtraag":  # the others have no resolution
            return call.in_scanpy()
        return _cluster(call, call.obeyed.get("resolution"))


def _cluster(call: Call, resolution: float | None) -> Any:  # noqa: ANN401
    """`resolution` is the call's, or else the default of scanpy's function."""
    options = {**(call.obeyed.get("partition_kwargs") or {}), **call.obeyed}
    graph = find_graph(call.adata, options) if isinstance(call.adata, AnnData) else {}
    if not (_optimises_modularity(options) and is_of_our_pca(call.adata, graph)):
        return call.in_scanpy()
    weights = connectivities_of(call.adata, graph)
    if weights is None:
        return call.in_scanpy()  # which raises the error

    logging.info(f"scanpy_lag: {call.table.name} weights the edges by their shared neighbours.")
    weights = weigh_by_shared_neighbours(sparse.csr_matrix(in_memory(weights)))
    stand_in = _stand_in(call.adata, graph, weights, options.get("restrict_to"))
    copy = call.make_copy()
    # As in scanpy, the library's own argument counts only if there is no `resolution`.
    asked = options.get("resolution_parameter", 1) if resolution is None else resolution
    returned = call.in_scanpy(
        adata=stand_in, resolution=equivalent_resolution(asked), use_weights=True
    )
    for key, record in stand_in.uns.items():
        if record is not graph:  # so it is the record of the new clusters
            record["params"]["resolution"] = resolution
            call.adata.obs[key], call.adata.uns[key] = stand_in.obs[key].array, record
    return returned if copy is None else copy


def _optimises_modularity(options: Mapping[str, Any]) -> bool:
    """Tell whether the call optimises scanpy's own objective, whose resolution we can convert."""
    if any(options.get(name) is not None for name in _OWN_WEIGHTS):
        return False
    partition_type = options.get("partition_type")
    if partition_type is not None and getattr(partition_type, "__name__", None) != _MODULARITY:
        return False
    return str(options.get("objective_function", "modularity")).lower() == "modularity"


def _stand_in(
    adata: AnnData,
    graph: Mapping[str, Any],
    weights: sparse.csr_matrix,
    restrict_to: tuple[str, Any] | None,
) -> AnnData:
    """Make an object with all that scanpy's function reads, and `weights` in the graph's place."""
    obs = pd.DataFrame(index=np.arange(adata.n_obs).astype(str))
    if restrict_to is not None:
        obs[restrict_to[0]] = column(adata.obs, restrict_to[0]).array
    records = {key: record for key, record in adata.uns.items() if record is graph}
    key = graph.get("connectivities_key", "connectivities")
    return AnnData(obs=obs, uns=records, obsp={key: weights})
