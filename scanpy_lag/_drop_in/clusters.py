"""Leiden and Louvain, at the resolution that suits a graph of our PCA."""

from typing import Any

import scanpy as sc
from anndata import AnnData
from scanpy import logging

from .calls import tables
from .calls.call import Call, replaces
from .graph_origin import is_of_our_pca

#: Our PCA scales down the components that are mostly noise, and modularity then finds more
#: clusters. At this resolution it finds about as many as scanpy's pipeline does at 1.
RESOLUTION = 0.5
#: With any of these arguments, the resolution is on another scale, or the graph is unknown.
_OTHER_SCALES = ("partition_type", "adjacency", "resolution_parameter")


@replaces(sc.tl.leiden, tables.LEIDEN)
def leiden(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's Leiden. On a graph of this package's PCA, `resolution` defaults to 0.5.

    That gives about as many clusters as 1 does after scanpy's PCA.
    """
    return _cluster(call)


if hasattr(sc.tl, "louvain"):

    @replaces(sc.tl.louvain, tables.LOUVAIN)
    def louvain(call: Call) -> Any:  # noqa: ANN401
        """Run scanpy's Louvain, with the default `resolution` that ``leiden`` has."""
        return _cluster(call)


def _cluster(call: Call) -> Any:  # noqa: ANN401
    if not (_uses_default_resolution(call) and _clusters_our_pca(call)):
        return call.in_scanpy()
    logging.info(
        f"scanpy_lag: {call.table.name} uses resolution={RESOLUTION}, which on this package's PCA "
        "is like 1 on scanpy's."
    )
    return call.in_scanpy(resolution=RESOLUTION)


def _uses_default_resolution(call: Call) -> bool:
    """Tell whether the call optimises modularity, at a resolution that it leaves to us."""
    given = call.arguments
    if "resolution" in given or any(given.get(name) is not None for name in _OTHER_SCALES):
        return False
    if (
        call.table.name == "tl.louvain" and given.get("flavor") == "igraph"
    ):  # which has no resolution
        return False
    return str(given.get("objective_function", "modularity")).lower() == "modularity"


def _clusters_our_pca(call: Call) -> bool:
    given = call.arguments
    if not isinstance(call.adata, AnnData):
        return False
    return is_of_our_pca(call.adata, given.get("neighbors_key"), given.get("obsp"))
