"""Leiden and Louvain, at the resolution that suits a graph of our PCA."""

from numbers import Real
from typing import Any

import scanpy as sc
from anndata import AnnData
from scanpy import logging

from .calls import tables
from .calls.call import Call, replaces
from .calls.fallback import note_once
from .graph_origin import find_graph, is_of_our_pca

#: Our PCA scales down the components that are mostly noise, and modularity then finds more
#: clusters. At this resolution it finds about as many as scanpy's pipeline does at 1.
RESOLUTION = 0.5
#: With any of these arguments, the resolution is on another scale, or the graph is unknown.
_OTHER_SCALES = ("partition_type", "adjacency", "resolution_parameter")


@replaces(sc.tl.leiden, tables.LEIDEN)
def leiden(call: Call) -> Any:  # noqa: ANN401
    """Run scanpy's Leiden. On a graph of this package's PCA, `resolution` defaults to 0.5.

    That gives about as many clusters as 1 does after scanpy's PCA. A resolution that you give is
    obeyed, and a note says once that half of it would keep the number of clusters.
    """
    return _cluster(call)


if hasattr(sc.tl, "louvain"):

    @replaces(sc.tl.louvain, tables.LOUVAIN)
    def louvain(call: Call) -> Any:  # noqa: ANN401
        """Run scanpy's Louvain, with the default `resolution` that ``leiden`` has."""
        return _cluster(call)


def _cluster(call: Call) -> Any:  # noqa: ANN401
    if not (_optimises_modularity(call) and _clusters_our_pca(call)):
        return call.in_scanpy()
    if "resolution" in call.obeyed:
        _note_finer_clusters(call.table.name, call.obeyed["resolution"])
        return call.in_scanpy()
    logging.info(
        f"scanpy_lag: {call.table.name} uses resolution={RESOLUTION}, which on this package's PCA "
        "is like 1 on scanpy's."
    )
    return call.in_scanpy(resolution=RESOLUTION)


def _note_finer_clusters(name: str, resolution: object) -> None:
    """We never change a resolution that is given, since the user may have halved it already."""
    if isinstance(resolution, Real):
        given = float(resolution)
        note_once(
            "resolution",
            f"{name} uses your resolution={given:g}, which gives more clusters on this package's "
            "PCA than on scanpy's. If it was chosen for plain scanpy, halve it to keep about as "
            f"many clusters: resolution={given * RESOLUTION:g}.",
        )


def _optimises_modularity(call: Call) -> bool:
    given = call.obeyed
    if any(given.get(name) is not None for name in _OTHER_SCALES):
        return False
    if call.table is tables.LOUVAIN and given.get("flavor") == "igraph":  # which has no resolution
        return False
    return str(given.get("objective_function", "modularity")).lower() == "modularity"


def _clusters_our_pca(call: Call) -> bool:
    adata = call.adata
    return isinstance(adata, AnnData) and is_of_our_pca(adata, find_graph(adata, call.obeyed))
