"""scanpy's graph of neighbours, with a note of whether it is a graph of our PCA."""

from typing import Any

import scanpy as sc
from anndata import AnnData

from .._store.fit_record import read_records
from .._store.ownership import require_free
from .calls import tables
from .calls.call import Call, replaces
from .graph_origin import DEFAULT_PCA_KEYS, note_origin, uses_default_pca
from .pca import pca


@replaces(sc.pp.neighbors, tables.NEIGHBORS)
def neighbors(call: Call) -> Any:  # noqa: ANN401
    """Compute scanpy's graph. Where that would compute a PCA first, it is this module's."""
    given = call.obeyed
    if not isinstance(call.adata, AnnData):
        return call.in_scanpy()
    key, is_stored = given.get("key_added") or "neighbors", given.get("inplace", True)
    if is_stored:
        require_free(read_records(call.adata), [("uns", key)])

    copy = call.make_copy()
    adata = call.adata
    if uses_default_pca(adata, given) and set(DEFAULT_PCA_KEYS).isdisjoint(adata.obsm):
        pca(adata, given.get("n_pcs") or sc.settings.N_PCS)
    result = call.in_scanpy()
    if not is_stored:
        return result
    note_origin(adata, key, given)
    return copy
