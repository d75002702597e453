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
from .._store.migrations.results import noted_among_params
from .._store.records import in_memory
from .calls.fallback import attempt, report_fallback

#: Our entries in the graph's record in `uns`.
_NOTE, _FINGERPRINT = "of_lag_pca", "lag_fingerprint"
#: The distances from so many cells to their neighbours are computed again.
_COMPARED_CELLS = 20
#: They may differ by this share of the largest, since some searches compute them roughly.
_TOLERANCE = 0.02
#: Where scanpy's `neighbors` looks for a PCA. Which it prefers depends on its version.
DEFAULT_PCA_KEYS = ("X_pca", "pca")


def uses_default_pca(adata: AnnData, params: Mapping[str, Any]) -> bool:
    """Tell whether scanpy's `neighbors` works on a PCA that these arguments do not name."""
    if any(params.get(name) is not None for name in ("distances", "use_rep", "layer")):
        return False
    return params.get("n_pcs") != 0 and adata.n_vars > sc.settings.N_PCS


def representation_of(adata: AnnData, graph: Mapping[str, Any]) -> str:
    """Name what a graph's distances were computed in: "X", or a key of obsm."""
    params = in_memory(graph["params"])
    if not uses_default_pca(adata, params):
        return str(params.get("use_rep") or "X")
    keys = [key for key in DEFAULT_PCA_KEYS if key in adata.obsm]
    if len(keys) > 1:
        keys = [key for key in keys if _has_distances_of(adata, graph, key)]
    return keys[0] if keys else "X_pca"


def note_origin(adata: AnnData, key: str, arguments: Mapping[str, Any]) -> None:
    """Note what a new graph was made from, because that embedding may be replaced later."""
    graph = adata.uns[key]
    is_of_given_distances = arguments.get("distances") is not None
    graph[_NOTE] = not is_of_given_distances and _is_damped(adata, representation_of(adata, graph))
    graph[_FINGERPRINT] = fingerprint_of(_weights(adata, graph))


def is_of_our_pca(adata: AnnData, graph: Mapping[str, Any]) -> bool:
    """Decide for a graph, given as its record in `uns`."""
    if "params" not in graph:
        return False
    if _FINGERPRINT in graph:
        return bool(graph[_NOTE]) and _has_its_fingerprint(adata, graph)

    # The graph has no fingerprint, as when scanpy itself made it. Its embedding may be gone.
    representation = representation_of(adata, graph)
    if representation in adata.obsm and _has_distances_of(adata, graph, representation):
        return _is_damped(adata, representation)
    return noted_among_params(in_memory(graph["params"]))


def find_graph(adata: AnnData, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
    """Give the record of the graph that a call names, by its `neighbors_key` or its `obsp`."""
    key, obsp = arguments.get("neighbors_key"), arguments.get("obsp")
    if obsp is None:
        return adata.uns.get(key or "neighbors", {})
    for record in adata.uns.values():
        if isinstance(record, Mapping) and record.get("connectivities_key") == obsp:
            return record
    return {}


def _is_damped(adata: AnnData, representation: str) -> bool:
    origin, error = attempt(lambda: embedding_origin(adata, representation))
    if error is not None:
        report_fallback("the weighting of edges for clusters", error)
        return False
    return origin.damped


def connectivities_of(adata: AnnData, graph: Mapping[str, Any]) -> Any:  # noqa: ANN401
    """Give the matrix in obsp that a graph's record names, or None if it is gone."""
    return adata.obsp.get(graph.get("connectivities_key", "connectivities"))


def _weights(adata: AnnData, graph: Mapping[str, Any]) -> Floats:
    """Give the weights of the graph's edges as one column. A missing graph has none."""
    connectivities = connectivities_of(adata, graph)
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
