"""A PCA in scanpy's three fields, and the batch effects that it removed."""

from typing import Any

import numpy as np
from anndata import AnnData

from .._fit.pca_space import Pca
from .._model.types import Floats, Ints
from .._store.batch_effects import BatchEffects
from .._store.commit import Changes
from .._store.fingerprints.results import fingerprint_of
from .._store.pca_record import pca_keys, store_space


def pca_record(pca: Pca, n_comps: int, mask_var: object) -> dict[str, Any]:
    """Give the entry of `uns`, in scanpy's layout."""
    space, axes = pca.space, pca.axes
    params = {
        "zero_center": True,
        "use_highly_variable": isinstance(mask_var, str) and mask_var == "highly_variable",
        "mask_var": mask_var,
        "correct": space.embedding.depth is not None,
    }
    return {
        "params": params,
        "variance": axes.variance[:n_comps],
        "variance_ratio": axes.variance[:n_comps] / max(axes.total_variance, np.finfo(float).tiny),
        "lag": store_space(space),
    }


def pca_changes(
    adata: AnnData,
    key_added: str | None,
    record: dict[str, Any],
    *,
    genes: Ints,
    loadings: Floats,
    scores: Floats,
    batches: BatchEffects | None,
) -> Changes:
    """List the fields to write, with as many components as `record` has.

    `loadings` and `batches` have a row for each of `genes`. All other genes get zeros.
    """

    def of_all_genes(values: Floats) -> Floats:
        out = np.zeros((adata.n_vars, values.shape[1]))
        out[genes] = values
        return out

    n_comps = len(record["variance"])
    scores = np.ascontiguousarray(scores[:, :n_comps])
    record = record | {"lag": record["lag"] | {"fingerprint": fingerprint_of(scores)}}
    obsm_key, varm_key, uns_key = pca_keys(key_added)
    varm: dict[str, Any] = {varm_key: of_all_genes(loadings[:, :n_comps])}
    if batches is not None:
        varm[f"{uns_key}_batch_effects"] = of_all_genes(batches.effects)
        named = {"batch_key": batches.key, "batches": list(batches.names)}
        record = record | {"params": record["params"] | named}
    elif "batches" in adata.uns.get(uns_key, {}).get("params", {}):
        varm[f"{uns_key}_batch_effects"] = None
    return {
        "obsm": {obsm_key: scores},
        "varm": varm,
        "uns": {uns_key: record},
    }
