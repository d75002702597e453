"""scanpy's graph of neighbours, with a note of whether it is a graph of our PCA."""

from collections.abc import Mapping
from typing import Any

import scanpy as sc
from anndata import AnnData

from .._store.ownership import require_free
from .fallback import Call
from .forward import replaces
from .harmony import NOTES
from .pca import pca

#: Our entry in the graph's record in `uns`. Release 0.3 put it among scanpy's `params`.
_NOTE = "of_lag_pca"


@replaces(sc.pp.neighbors)
def neighbors(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Compute scanpy's graph. Where that would compute a PCA first, it is this module's."""
    kwargs.pop(_NOTE, None)  # so that the params that release 0.3 stored can be passed back
    call = Call("pp.neighbors", sc.pp.neighbors, args, kwargs, ("adata", "n_neighbors", "n_pcs"))
    given = call.arguments
    if not isinstance(call.adata, AnnData):
        return call.in_scanpy()
    key, copy = given.get("key_added") or "neighbors", given.get("copy", False)
    require_free(call.adata, [("uns", key)])

    adata = call.adata.copy() if copy else call.adata
    representation = _representation(adata, given)
    if representation == "X_pca" and {"X_pca", "pca"}.isdisjoint(adata.obsm):
        pca(adata, given.get("n_pcs") or sc.settings.N_PCS)
    call.in_scanpy(adata=adata, **({"copy": False} if copy else {}))
    # It is noted now, because a later PCA does not change what this graph was made from.
    adata.uns[key][_NOTE] = _is_ours(adata, representation)
    return adata if copy else None


def is_of_our_pca(adata: AnnData, key: str | None, obsp: str | None) -> bool:
    """Tell whether a graph is of our damped PCA, directly or through Harmony."""
    graph = adata.uns.get(key or "neighbors", {})
    if obsp is not None:
        graphs = (each for each in adata.uns.values() if isinstance(each, Mapping))
        graph = next((each for each in graphs if each.get("connectivities_key") == obsp), {})
    if "params" not in graph:
        return False
    noted = graph.get(_NOTE, graph["params"].get(_NOTE))
    if noted is not None:
        return bool(noted)
    return _is_ours(adata, _representation(adata, graph["params"]))


def _representation(adata: AnnData, given: Mapping[str, Any]) -> str:
    """Name what scanpy computes distances in: "X", or a key of obsm."""
    if given.get("distances") is not None:
        return "X"
    reads_x = given.get("n_pcs") == 0 or adata.n_vars <= sc.settings.N_PCS
    return given.get("use_rep") or ("X" if reads_x else "X_pca")


def _is_ours(adata: AnnData, name: str) -> bool:
    if name in (harmonised := adata.uns.get(NOTES, {})):
        return bool(harmonised[name]["backend"] == "scanpy_lag")
    record = adata.uns.get("pca" if name == "X_pca" else name, {})
    return isinstance(record, Mapping) and "lag" in record and bool(record["params"]["correct"])
