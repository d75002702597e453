"""Leiden and Louvain, at the resolution that suits a graph of our PCA."""

from collections.abc import Callable
from typing import Any

import scanpy as sc
from anndata import AnnData
from scanpy import logging

from .fallback import Call
from .forward import replaces
from .graph_origin import is_of_our_pca

#: Our PCA scales down the components that are mostly noise, and modularity then finds more
#: clusters. At this resolution it finds about as many as scanpy's pipeline does at 1.
RESOLUTION = 0.5
#: With any of these arguments, the resolution is on another scale, or the graph is unknown.
_OTHER_SCALES = ("partition_type", "adjacency", "resolution_parameter")


def _with_our_resolution(original: Callable[..., Any]) -> Callable[..., Any]:
    name = original.__name__

    @replaces(original)
    def cluster(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
        """Run scanpy's clustering. On a graph of this package's PCA, `resolution` defaults to 0.5.

        That gives about as many clusters as 1 does after scanpy's PCA.
        """
        call = Call(f"tl.{name}", original, args, kwargs, ("adata", "resolution"))
        if not (_uses_default_resolution(call) and _clusters_our_pca(call)):
            return call.in_scanpy()
        logging.info(
            f"scanpy_lag: tl.{name} uses resolution={RESOLUTION}, which on this package's PCA is "
            "like 1 on scanpy's."
        )
        return call.in_scanpy(resolution=RESOLUTION)

    # pickle finds a function by this name, among the globals of this module.
    cluster.__name__ = cluster.__qualname__ = name
    return cluster


def _uses_default_resolution(call: Call) -> bool:
    """Tell whether the call optimises modularity, at a resolution that it leaves to us."""
    given = call.arguments
    if "resolution" in given or any(given.get(name) is not None for name in _OTHER_SCALES):
        return False
    if call.name == "tl.louvain" and given.get("flavor") == "igraph":  # which has no resolution
        return False
    return str(given.get("objective_function", "modularity")).lower() == "modularity"


def _clusters_our_pca(call: Call) -> bool:
    given = call.arguments
    if not isinstance(call.adata, AnnData):
        return False
    return is_of_our_pca(call.adata, given.get("neighbors_key"), given.get("obsp"))


leiden = _with_our_resolution(sc.tl.leiden)
if hasattr(sc.tl, "louvain"):
    louvain = _with_our_resolution(sc.tl.louvain)
