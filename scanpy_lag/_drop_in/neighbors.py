"""scanpy's graph of neighbours, with a note of whether it is a graph of our PCA."""

from typing import Any

import scanpy as sc
from anndata import AnnData

from .._store.ownership import require_free
from .calls import tables
from .calls.call import Call, replaces
from .graph_origin import note_origin, representation_of
from .pca import pca


@replaces(sc.pp.neighbors, tables.NEIGHBORS)
def neighbors(call: Call) -> Any:  # noqa: ANN401
    """Compute scanpy's graph. Where that would compute a PCA first, it is this module's."""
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
