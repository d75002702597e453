"""Leiden and Louvain, at the resolution that suits a graph of our PCA."""

from collections.abc import Callable
from typing import Any

from anndata import AnnData
from scanpy import logging

from .fallback import Call
from .forward import replaces
from .neighbors import is_of_our_pca

#: Damping leaves fewer dimensions, which modularity cuts finer. At this resolution there are as
#: many clusters as scanpy's pipeline has at 1.
RESOLUTION = 0.5
# With any of these, the resolution is on another scale, or the graph is unknown.
_OTHER_SCALES = ("partition_type", "adjacency", "resolution_parameter")


def with_our_resolution(original: Callable[..., Any]) -> Callable[..., Any]:
    name = original.__name__

    @replaces(original)
    def cluster(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
        """Run scanpy's clustering. On a graph of this package's PCA, `resolution` defaults to 0.5.

        That gives about as many clusters as 1 does after scanpy's PCA.
        """
        given = Call(f"tl.{name}", original, args, kwargs, ("adata", "resolution")).arguments
        modularity = str(given.get("objective_function", "modularity")).lower() == "modularity"
        if (
            "resolution" in given
            or not isinstance(adata := given.get("adata"), AnnData)
            or any(given.get(each) is not None for each in _OTHER_SCALES)
            or not modularity
            or (name == "louvain" and given.get("flavor") == "igraph")  # which takes none
            or not is_of_our_pca(adata, given.get("neighbors_key"), given.get("obsp"))
        ):
            return original(*args, **kwargs)
        logging.info(
            f"scanpy_lag: tl.{name} uses resolution={RESOLUTION}, which on this package's PCA is "
            "like 1 on scanpy's."
        )
        return original(*args, **kwargs, resolution=RESOLUTION)

    cluster.__name__ = cluster.__qualname__ = name
    return cluster
