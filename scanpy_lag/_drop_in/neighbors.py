"""scanpy's graph of neighbours, with a note of whether it is a graph of our PCA."""

from typing import Any

import scanpy as sc
from anndata import AnnData

from .._store.ownership import require_free
from .fallback import Call
from .forward import replaces
from .graph_origin import NOTE, note_origin, representation_of
from .pca import pca


@replaces(sc.pp.neighbors)
def neighbors(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Compute scanpy's graph. Where that would compute a PCA first, it is this module's."""
    kwargs.pop(NOTE, None)  # so that the params that release 0.3 stored can be passed back
    call = Call("pp.neighbors", sc.pp.neighbors, args, kwargs, ("adata", "n_neighbors", "n_pcs"))
    given = call.arguments
    if not isinstance(call.adata, AnnData):
        return call.in_scanpy()
    key, copy = given.get("key_added") or "neighbors", given.get("copy", False)
    require_free(call.adata, [("uns", key)])

    adata = call.adata.copy() if copy else call.adata
    if representation_of(adata, given) == "X_pca" and {"X_pca", "pca"}.isdisjoint(adata.obsm):
        pca(adata, given.get("n_pcs") or sc.settings.N_PCS)
    call.in_scanpy(adata=adata, **({"copy": False} if copy else {}))
    note_origin(adata, key, representation_of(adata, given))
    return adata if copy else None
