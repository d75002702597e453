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
from scanpy import logging
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._input.newer_names import preset_key
from .._store.commit import Changes, commit, merged
from .._store.fingerprints.results import fingerprint_of, is_part_of
from .._store.records import in_memory
from .calls import tables
from .calls.call import Call, replaces
from .calls.fallback import attempt, report_fallback
from .graph_origin import connectivities_of, find_graph, is_of_our_pca, representation_of
from .repeated_pca import pca_without_corrections

#: The wider graph has this many times the neighbours. With only twice as many, the joined graph
#: left out cells that scanpy's reaches in three of the 21 public data sets that we tried.
_WIDER = 4
#: Groups count as pieces if no edge between them has the first weight, and all together less than
#: the second. Across so faint a link, scanpy's pseudotime is finite but in no order.
_FIRM_EDGE, _FIRM_LINK = 0.1, 0.5
#: `diffmap` keeps the joined graph in obsp for `dpt`, and the map's fingerprint in uns.
_JOINED = "lag_joined"
#: Where scanpy's `dpt` looks for a diffusion map.
_DEFAULT_MAP_KEYS = ("X_diffmap", "diffmap")


@replaces(sc.tl.diffmap, tables.DIFFMAP)
def diffmap(call: Call) -> Any:  # noqa: ANN401
    """Compute scanpy's diffusion map. If a graph of this package's PCA is in pieces, join them.

    The graph itself stays as it is. The joined one is kept in ``obsp["lag_joined"]`` for `dpt`.
    """
    joined = _joined_graph(call)
    if joined is None:
        return call.in_scanpy()
    map_key = call.obeyed.get("key_added", preset_key("diffmap")) or "X_diffmap"
    return _run_on(call, joined, writes=map_key if call.obeyed.get("inplace", True) else None)


@replaces(sc.tl.paga, tables.PAGA)
def paga(call: Call) -> Any:  # noqa: ANN401
    """Compute scanpy's PAGA. If a graph of this package's PCA is in pieces, join them."""
    joined = None if call.obeyed.get("use_rna_velocity") else _joined_graph(call)
    return call.in_scanpy() if joined is None else _run_on(call, joined)


@replaces(sc.tl.dpt, tables.DPT)
def dpt(call: Call) -> Any:  # noqa: ANN401
    """Compute scanpy's pseudotime. If a graph of this package's PCA is in pieces, join them."""
    if not _is_in_pieces(call):
        return call.in_scanpy()
    adata = call.adata
    map_keys = [call.obeyed["diffmap_key"]] if "diffmap_key" in call.obeyed else _DEFAULT_MAP_KEYS
    map_key = next((key for key in map_keys if key in adata.obsm), None)
    is_joined = map_key is not None and _is_map_of_the_joined_graph(adata, map_key)
    joined = adata.obsp[_JOINED] if is_joined else _joined_graph(call)
    if joined is None:
        return call.in_scanpy()
    _warn_of_pieces(joined)
    if is_joined:
        return _run_on(call, joined)
    if map_key is None:  # scanpy's dpt then computes the map itself
        return _run_on(call, joined, writes=preset_key("diffmap") or "X_diffmap")
    logging.info(f'scanpy_lag: tl.dpt uses a map of the joined graph, not obsm["{map_key}"].')
    return _run_on(call, joined, fields=_map_of(joined, map_key, adata.obsm[map_key].shape[1]))


def _is_in_pieces(call: Call) -> bool:
    if not isinstance(call.adata, AnnData):
        return False
    graph = find_graph(call.adata, call.obeyed)
    weights = connectivities_of(call.adata, graph) if graph else None
    if weights is None or not sparse.issparse(weights):
        return False
    # Merge the cells that firm edges connect, and add up the weights between the merged groups.
    n_groups, group = connected_components(weights >= _FIRM_EDGE)
    edges = weights.tocoo()
    links = sparse.csr_matrix((edges.data, (group[edges.row], group[edges.col])), (n_groups,) * 2)
    return connected_components(links >= _FIRM_LINK)[0] > 1


def _is_map_of_the_joined_graph(adata: AnnData, map_key: str) -> bool:
    if _JOINED not in adata.obsp or _JOINED not in adata.uns:
        return False
    noted = in_memory(adata.uns[_JOINED]["fingerprint"])
    return is_part_of(fingerprint_of(np.asarray(adata.obsm[map_key])), noted)


def _joined_graph(call: Call) -> sparse.csr_matrix | None:
    """Join the call's graph. Give None unless it is a graph of our PCA, and in pieces."""
    if not _is_in_pieces(call):
        return None
    graph = find_graph(call.adata, call.obeyed)
    if not is_of_our_pca(call.adata, graph):
        return None
    joined, error = attempt(lambda: _join(call.adata, graph))
    if error is None:
        logging.info(f"scanpy_lag: {call.table.name} joins the graph's pieces by a wider graph.")
    else:
        report_fallback(f"{call.table.name}, whose graph is in pieces,", error)
    return joined


def _join(adata: AnnData, graph: Mapping[str, Any]) -> sparse.csr_matrix:
    """Give the mean of the graph's weights and those of the wider graph."""
    params = in_memory(graph["params"])
    scores = pca_without_corrections(adata, representation_of(adata, graph))
    wider = AnnData(scores[:, : params.get("n_pcs") or None])
    sc.pp.neighbors(
        wider,
        n_neighbors=_n_wider_neighbours(adata, params),
        n_pcs=0,  # which makes scanpy read X
        **{name: params[name] for name in ("method", "metric", "metric_kwds") if name in params},
    )
    mean = (connectivities_of(adata, graph) + wider.obsp["connectivities"]) / 2
    return sparse.csr_matrix(mean, dtype=np.float32)


def _n_wider_neighbours(adata: AnnData, params: Mapping[str, Any]) -> int:
    return min(_WIDER * int(params["n_neighbors"]), adata.n_obs - 1)


def _warn_of_pieces(joined: sparse.csr_matrix) -> None:
    n_pieces, piece = connected_components(joined)
    if n_pieces > 1:
        logging.warning(
            f"scanpy_lag: The cells form {n_pieces} groups that no path connects, the largest of "
            f"{np.bincount(piece).max():,} cells. As in scanpy, cells outside the root's group "
            "have an infinite pseudotime. If the groups are batches, give pp.pca a batch_key."
        )


def _map_of(joined: sparse.csr_matrix, map_key: str, n_comps: int) -> Changes:
    """Compute the joined graph's diffusion map, as the fields that scanpy reads for `map_key`."""
    cells = AnnData(obsp={"connectivities": joined}, shape=(joined.shape[0], 0))
    cells.uns["neighbors"] = {"connectivities_key": "connectivities", "distances_key": "distances"}
    neighbors = sc.Neighbors(cells)
    neighbors.compute_transitions()
    neighbors.compute_eigen(n_comps=n_comps)
    values = neighbors.eigen_values
    uns = {"diffmap_evals": values} if map_key == "X_diffmap" else {map_key: {"evals": values}}
    return {"obsm": {map_key: neighbors.eigen_basis}, "uns": uns}


def _run_on(
    call: Call,
    joined: sparse.csr_matrix,
    *,
    fields: Changes | None = None,
    writes: str | None = None,
) -> Any:  # noqa: ANN401
    """Run scanpy's function with `joined` and any `fields` in the object, and then take them out.

    `writes` names the diffusion map that the function stores, if any.
    """
    copy = call.make_copy()
    adata = call.adata
    commit(adata, {})  # which makes a view own its data
    ours = merged(_as_the_graph(adata, find_graph(adata, call.obeyed), joined), fields or {})
    users_own = {name: {key: getattr(adata, name).get(key) for key in ours[name]} for name in ours}
    commit(adata, ours)
    try:
        result = call.in_scanpy()
    finally:
        commit(adata, users_own)
    if writes is not None:
        note = {"fingerprint": fingerprint_of(adata.obsm[writes])}
        commit(adata, {"obsp": {_JOINED: joined}, "uns": {_JOINED: note}})
    return result if copy is None else copy


def _as_the_graph(adata: AnnData, graph: Mapping[str, Any], joined: sparse.csr_matrix) -> Changes:
    """List the fields that put `joined` in the place of a graph."""
    # PAGA counts edges, in the distances too. Its first model divides by the number of neighbours.
    keys = [graph.get(f"{name}_key", name) for name in ("connectivities", "distances")]
    params = dict(in_memory(graph["params"]))
    params["n_neighbors"] = _n_wider_neighbours(adata, params)
    records = {key: {**graph, "params": params} for key, each in adata.uns.items() if each is graph}
    return {"obsp": dict.fromkeys(keys, joined), "uns": records}
