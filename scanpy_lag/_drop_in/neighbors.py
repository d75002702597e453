from collections.abc import Mapping
from typing import Any

import scanpy as sc
from anndata import AnnData

from .._store.ownership import require_free
from .fallback import Call
from .forward import replaces
from .harmony import NOTES
from .pca import pca


@replaces(sc.pp.neighbors)
def neighbors(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Compute scanpy's graph. Where that would compute a PCA first, it is this module's."""
    call = Call("pp.neighbors", sc.pp.neighbors, args, kwargs, ("adata", "n_neighbors", "n_pcs"))
    adata, given = call.adata, call.arguments
    if not isinstance(adata, AnnData):
        return call.in_scanpy()
    require_free(adata, [("uns", key := given.get("key_added") or "neighbors")])
    target = adata.copy() if given.get("copy") else adata
    if given.get("distances") is not None:
        given = given | {"use_rep": "X"}
    elif _representation(adata, given) == "X_pca" and not {"X_pca", "pca"} & {*adata.obsm}:
        pca(target, given.get("n_pcs") or sc.settings.N_PCS)
    call.in_scanpy(adata=target, **{"copy": False} if given.get("copy") else {})
    # A later PCA does not change what this graph is of.
    target.uns[key]["params"]["of_lag_pca"] = _is_ours(target, _representation(target, given))
    return None if target is adata else target


def is_of_our_pca(adata: AnnData, key: str | None, obsp: str | None) -> bool:
    """Tell whether a graph is of our damped PCA, directly or through Harmony."""
    graph = adata.uns.get(key or "neighbors", {})
    if obsp is not None:
        graphs = (each for each in adata.uns.values() if isinstance(each, Mapping))
        graph = next((each for each in graphs if each.get("connectivities_key") == obsp), {})
    if (params := graph.get("params")) is None:
        return False
    return bool(params.get("of_lag_pca", _is_ours(adata, _representation(adata, params))))


def _representation(adata: AnnData, given: Mapping[str, Any]) -> str:
    reads_x = given.get("n_pcs") == 0 or adata.n_vars <= sc.settings.N_PCS
    return given.get("use_rep") or ("X" if reads_x else "X_pca")


def _is_ours(adata: AnnData, name: str) -> bool:
    if name in (harmonised := adata.uns.get(NOTES, {})):
        return bool(harmonised[name]["backend"] == "scanpy_lag")
    record = adata.uns.get("pca" if name == "X_pca" else name, {})
    return isinstance(record, Mapping) and "lag" in record and bool(record["params"]["correct"])
