"""`diffmap`, `dpt` and `paga`, on a graph that joins the pieces into which ours may fall.

Our PCA has less noise than scanpy's, so its graph less often reaches across a gap between time
points or plates. Pseudotime is infinite for every cell outside the root's piece. On such a graph,
scanpy's functions get a *joined graph* in its place: the mean of ours and of a wider one, which is
made from the same counts by a PCA without our corrections. The user's own graph is never changed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._input.newer_names import preset_key
from .._messages import warn, warnings_as_log
from .._store.commit import commit
from .._store.fingerprints.results import fingerprint_of, is_part_of
from .._store.records import in_memory
from .calls import tables
from .calls.call import Call, replaces
from .calls.fallback import attempt, note_once, report_fallback
from .graph_origin import connectivities_of, find_graph, is_of_our_pca, representation_of
from .repeated_pca import pca_without_corrections

#: The wider graph has this many times the neighbours. With only twice as many, the joined graph
#: left out cells that scanpy's reaches in three of the 21 public data sets that we tried.
_WIDER = 4
#: `diffmap` keeps the joined graph in obsp for `dpt`, and the map's fingerprint in uns.
_JOINED = "lag_joined"
#: Where scanpy's `dpt` looks for a diffusion map.
_DEFAULT_MAP_KEYS = ("X_diffmap", "diffmap")


@replaces(sc.tl.diffmap, tables.DIFFMAP)
def diffmap(call: Call) -> Any:  # noqa: ANN401
    """Compute scanpy's diffusion map. If a graph of this package's PCA is in pieces, join them.

    The graph itself stays as it is. The joined one is kept in ``obsp["lag_joined"]`` for `dpt`.
    """
    if not _is_of_our_pca_and_in_pieces(call):
        return call.in_scanpy()
    map_key = call.obeyed.get("key_added", preset_key("diffmap")) or "X_diffmap"
    return _on_a_new_joined_graph(call, map_key if call.obeyed.get("inplace", True) else None)


@replaces(sc.tl.paga, tables.PAGA)
def paga(call: Call) -> Any:  # noqa: ANN401
    """Compute scanpy's PAGA. If a graph of this package's PCA is in pieces, join them."""
    if call.obeyed.get("use_rna_velocity") or not _is_of_our_pca_and_in_pieces(call):
        return call.in_scanpy()
    return _on_a_new_joined_graph(call, None)


@replaces(sc.tl.dpt, tables.DPT)
def dpt(call: Call) -> Any:  # noqa: ANN401
    """Compute scanpy's pseudotime, across the pieces of a graph if `diffmap` has joined them."""
    if not _is_in_pieces(call):
        return call.in_scanpy()
    adata = call.adata
    map_keys = [call.obeyed["diffmap_key"]] if "diffmap_key" in call.obeyed else _DEFAULT_MAP_KEYS
    map_key = next((key for key in map_keys if key in adata.obsm), None)
    if map_key is not None and _is_map_of_the_joined_graph(adata, map_key):
        return _run_on(call, adata.obsp[_JOINED], None)
    if not is_of_our_pca(adata, find_graph(adata, call.obeyed)):
        return call.in_scanpy()
    if map_key is None:  # scanpy's dpt then computes the map itself
        return _on_a_new_joined_graph(call, preset_key("diffmap") or "X_diffmap")
    with warnings_as_log():
        warn(
            f'The graph is in pieces, and adata.obsm["{map_key}"] was computed without joining '
            "them, so some cells get an infinite pseudotime. Run tl.diffmap of scanpy_lag.scanpy "
            "again."
        )
    return call.in_scanpy()


def _is_in_pieces(call: Call) -> bool:
    if not isinstance(call.adata, AnnData):
        return False
    graph = find_graph(call.adata, call.obeyed)
    weights = connectivities_of(call.adata, graph) if graph else None
    return sparse.issparse(weights) and connected_components(weights)[0] > 1


def _is_of_our_pca_and_in_pieces(call: Call) -> bool:
    return _is_in_pieces(call) and is_of_our_pca(call.adata, find_graph(call.adata, call.obeyed))


def _is_map_of_the_joined_graph(adata: AnnData, map_key: str) -> bool:
    if _JOINED not in adata.obsp or _JOINED not in adata.uns:
        return False
    noted = in_memory(adata.uns[_JOINED]["fingerprint"])
    return is_part_of(fingerprint_of(np.asarray(adata.obsm[map_key])), noted)


def _on_a_new_joined_graph(call: Call, map_key: str | None) -> Any:  # noqa: ANN401
    joined, error = attempt(lambda: _join(call.adata, find_graph(call.adata, call.obeyed)))
    if error is not None:
        report_fallback(f"{call.table.name}, whose graph is in pieces,", error)
        return call.in_scanpy()
    note_once(
        "joined graph",
        "The graph of this package's PCA is in pieces, so diffmap, dpt and paga join them by a "
        "wider graph. The order of cells is least sure across the gaps. If the pieces are batches, "
        "give pp.pca a batch_key instead.",
    )
    return _run_on(call, joined, map_key)


def _join(adata: AnnData, graph: Mapping[str, Any]) -> sparse.csr_matrix:
    """Give the mean of the graph's weights and those of the wider graph."""
    params = in_memory(graph["params"])
    scores = pca_without_corrections(adata, representation_of(adata, graph))
    wider = AnnData(scores[:, : params.get("n_pcs") or None])
    sc.pp.neighbors(
        wider,
        n_neighbors=min(_WIDER * int(params["n_neighbors"]), adata.n_obs - 1),
        n_pcs=0,  # which makes scanpy read X
        **{name: params[name] for name in ("method", "metric", "metric_kwds") if name in params},
    )
    joined = sparse.csr_matrix((connectivities_of(adata, graph) + wider.obsp["connectivities"]) / 2)
    n_pieces, piece = connected_components(joined)
    if n_pieces > 1:
        warn(
            f"Even a graph with {_WIDER} times the neighbours has {n_pieces} pieces, the largest "
            f"of {np.bincount(piece).max():,} cells. Cells outside the root's piece will get an "
            "infinite pseudotime. If the pieces are batches, give pp.pca a batch_key. If they are "
            "other lineages, leave them out."
        )
    return joined.astype(np.float32)


def _run_on(call: Call, joined: sparse.csr_matrix, map_key: str | None) -> Any:  # noqa: ANN401
    """Run scanpy's function with `joined` in the place of the graph, and then put that back.

    `map_key` names the diffusion map that the function writes, if any.
    """
    copy = call.make_copy()
    adata = call.adata
    graph = find_graph(adata, call.obeyed)
    # PAGA reads the distances, though only to count the edges.
    keys = [graph.get(f"{name}_key", name) for name in ("connectivities", "distances")]
    users_own = {key: adata.obsp[key].copy() for key in keys if key in adata.obsp}
    commit(adata, {"obsp": dict.fromkeys(users_own, joined)})
    try:
        result = call.in_scanpy()
    finally:
        commit(adata, {"obsp": users_own})
    if map_key is not None:
        note = {"fingerprint": fingerprint_of(adata.obsm[map_key])}
        commit(adata, {"obsp": {_JOINED: joined}, "uns": {_JOINED: note}})
    return result if copy is None else copy
