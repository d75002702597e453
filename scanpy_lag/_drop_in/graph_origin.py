"""Tell whether a graph of neighbours was made from our PCA, directly or through Harmony."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse
from scipy.spatial.distance import cdist

from .._model.types import Floats
from .._steps.embedding_origin import embedding_origin
from .._store.fingerprints.results import fingerprint_of, is_part_of
from .._store.records import in_memory
from .calls.fallback import attempt, report_fallback

#: Our entries in the graph's record in `uns`. Release 0.3 had only the first, among the `params`.
_NOTE, _FINGERPRINT = "of_lag_pca", "lag_fingerprint"
#: The distances from so many cells to their neighbours are computed again.
_COMPARED_CELLS = 20
#: They may differ by this share of the largest, since some searches compute them roughly.
_TOLERANCE = 0.02


def representation_of(adata: AnnData, params: Mapping[str, Any]) -> str:
    """Name what scanpy's `neighbors` computes distances in: "X", or a key of obsm."""
    if params.get("distances") is not None:
        return "X"
    if params.get("use_rep"):
        return str(params["use_rep"])
    if params.get("n_pcs") == 0 or adata.n_vars <= sc.settings.N_PCS:
        return "X"
    # From scanpy 1.13 on, a preset may store the PCA under "pca".
    return "pca" if "pca" in adata.obsm and "X_pca" not in adata.obsm else "X_pca"


def note_origin(adata: AnnData, key: str, representation: str) -> None:
    """Note what a new graph was made from, because that embedding may be replaced later."""
    graph = adata.uns[key]
    graph[_NOTE] = _is_damped(adata, representation)
    graph[_FINGERPRINT] = fingerprint_of(_weights(adata, graph))


def is_of_our_pca(adata: AnnData, key: str | None, obsp: str | None) -> bool:
    """Decide for the graph that a clustering names, by its `neighbors_key` or its `obsp`."""
    graph = _find_graph(adata, key, obsp)
    if "params" not in graph:
        return False
    if _FINGERPRINT in graph:
        return bool(graph[_NOTE]) and _has_its_fingerprint(adata, graph)

    # scanpy itself or an earlier release made the graph, perhaps from an embedding that is gone.
    params = in_memory(graph["params"])
    representation = representation_of(adata, params)
    if representation in adata.obsm and _has_distances_of(adata, graph, representation):
        return _is_damped(adata, representation)
    return bool(params.get(_NOTE, False))


def _find_graph(adata: AnnData, key: str | None, obsp: str | None) -> Mapping[str, Any]:
    if obsp is None:
        return adata.uns.get(key or "neighbors", {})
    for record in adata.uns.values():
        if isinstance(record, Mapping) and record.get("connectivities_key") == obsp:
            return record
    return {}


def _is_damped(adata: AnnData, representation: str) -> bool:
    origin, error = attempt(lambda: embedding_origin(adata, representation))
    if error is not None:
        report_fallback("the default resolution", error)
        return False
    return origin.damped


def _weights(adata: AnnData, graph: Mapping[str, Any]) -> Floats:
    """Give the weights of the graph's edges as one column. A missing graph has none."""
    connectivities = adata.obsp.get(graph.get("connectivities_key", "connectivities"))
    if connectivities is None:
        return np.empty((0, 1))
    return sparse.csr_matrix(in_memory(connectivities)).data[:, None]


def _has_its_fingerprint(adata: AnnData, graph: Mapping[str, Any]) -> bool:
    weights = _weights(adata, graph)
    unweighted = (weights == 1).all()  # such a graph would match any that has an edge of weight 1
    return not unweighted and is_part_of(fingerprint_of(weights), in_memory(graph[_FINGERPRINT]))


def _has_distances_of(adata: AnnData, graph: Mapping[str, Any], obsm_key: str) -> bool:
    """Tell whether the graph's distances are those in an embedding. True if we cannot know."""
    distances = adata.obsp.get(graph.get("distances_key", "distances"))
    if distances is None or sparse.issparse(adata.obsm[obsm_key]):
        return True
    params = in_memory(graph["params"])
    points = np.asarray(adata.obsm[obsm_key])[:, : params.get("n_pcs") or None]
    metric = {"metric": params.get("metric") or "euclidean", **params.get("metric_kwds", {})}
    distances = sparse.csr_matrix(in_memory(distances))
    with_neighbours = np.flatnonzero(np.diff(distances.indptr))
    for cell in with_neighbours[:: 1 + with_neighbours.size // _COMPARED_CELLS]:
        stored = distances[cell]
        try:
            again = cdist(points[[cell]], points[stored.indices], **metric)
        except (TypeError, ValueError):  # a metric that SciPy does not have
            return True
        if np.abs(again - stored.data).max() > _TOLERANCE * max(again.max(), points[cell].std()):
            return False
    return True
