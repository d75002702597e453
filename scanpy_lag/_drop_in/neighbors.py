from typing import Any

import scanpy as sc
from anndata import AnnData

from .._store.formats.ownership import require_free
from .fallback import Call
from .forward import replaces
from .pca import pca


@replaces(sc.pp.neighbors)
def neighbors(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Compute scanpy's graph. Where that would compute a PCA first, it is this module's."""
    call = Call("pp.neighbors", sc.pp.neighbors, args, kwargs, ("adata", "n_neighbors", "n_pcs"))
    adata, given = call.adata, call.arguments
    if not isinstance(adata, AnnData):
        return call.in_scanpy()
    require_free(adata, [("uns", given.get("key_added") or "neighbors")])
    chosen = given.get("use_rep") is not None or given.get("distances") is not None
    has_pca = {"X_pca", "pca"} & {*adata.obsm}
    if chosen or has_pca or given.get("n_pcs") == 0 or adata.n_vars <= sc.settings.N_PCS:
        return call.in_scanpy()
    target = adata.copy() if given.get("copy") else adata
    pca(target, given.get("n_pcs") or sc.settings.N_PCS)
    call.in_scanpy(adata=target, copy=False)
    return None if target is adata else target
