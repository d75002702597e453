"""`tl.ingest`: place new cells in our PCA of a reference, and let scanpy map from there."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData

from .._fit.query_batches import check_known_batches
from .._input.covariates import encode
from .._messages import MissingKeyError, RefusalError
from .._model.types import Floats
from .._steps.as_in_scanpy import model_as_in_scanpy
from .._steps.embedding_origin import lies_in_pca
from .._steps.projection import project
from .._store.pca_record import PcaSpace, read_space
from .._store.stored import read_stored
from .calls import tables
from .calls.call import Call, replaces
from .calls.fallback import attempt, report_fallback

#: The linear map from X goes through so many of scanpy's principal components.
_BRIDGE_COMPONENTS = 100


@replaces(sc.tl.ingest, tables.INGEST)
def ingest(call: Call) -> Any:  # noqa: ANN401
    """Map labels and embeddings as scanpy does, projecting into our PCA if the reference has it.

    If the cells have no counts, or the reference's ``X_pca`` has been replaced by another
    embedding, they are placed by a linear map from `X`, learned on the reference.
    """
    given = call.obeyed | call.passed_on
    adata, reference = call.adata, given.pop("adata_ref", None)
    if not _maps_into_our_pca(adata, reference):
        return call.in_scanpy()

    inplace = given.pop("inplace", True)
    graph = reference.uns.get(given.get("neighbors_key") or "neighbors", {}).get("params", {})
    _require_representation(adata, graph)
    scores = _scores(adata, reference).astype(np.float32)
    if _is_graph_of_x(reference, graph):
        mapped, known = adata.copy(), reference
    else:
        mapped = _as_features(adata, scores)
        known = _as_features(reference, np.asarray(reference.obsm["X_pca"]))
    sc.tl.ingest(mapped, known, **given)
    result = adata if inplace else adata.copy()
    _copy_results(mapped, scores, result, given)
    return None if inplace else result


def _maps_into_our_pca(adata: object, reference: object) -> bool:
    """Anything else is left to scanpy, which also reports genes that do not match."""
    if not (isinstance(adata, AnnData) and isinstance(reference, AnnData)):
        return False
    has_our_pca = "lag" in reference.uns.get("pca", {}) and "X_pca" in reference.obsm
    return has_our_pca and reference.var_names.str.upper().equals(adata.var_names.str.upper())


def _require_representation(adata: AnnData, graph: dict[str, Any]) -> None:
    """Refuse a graph of an embedding that the query lacks. scanpy would silently use X instead."""
    name = graph.get("use_rep", "X_pca")
    if name not in ("X", "X_pca", *adata.obsm):
        msg = (
            f'The graph of the reference is of obsm["{name}"], which the query lacks. Compute '
            'the graph on "X_pca" instead; to remove batches there, call pp.pca with batch_key.'
        )
        raise MissingKeyError(msg)


def _is_graph_of_x(reference: AnnData, graph: dict[str, Any]) -> bool:
    if "layer" in graph:
        return True
    if "use_rep" in graph:
        return graph["use_rep"] == "X"
    return "n_pcs" not in graph and reference.n_vars <= sc.settings.N_PCS


def _copy_results(mapped: AnnData, scores: Floats, target: AnnData, given: dict[str, Any]) -> None:
    methods, labels = given.get("embedding_method", ("umap", "pca")), given.get("obs")
    target.obsm["rep"] = mapped.obsm["rep"]
    if "pca" in methods:
        target.obsm["X_pca"] = scores
    if "umap" in methods:
        target.obsm["X_umap"] = mapped.obsm["X_umap"]
    for key in [labels] if isinstance(labels, str) else labels or ():
        target.obs[key] = mapped.obs[key].array


def _scores(adata: AnnData, reference: AnnData) -> Floats:
    """Place the cells in the space of the reference's `X_pca`."""
    scores, error = attempt(lambda: _project(adata, reference))
    if error is None:
        return scores[:, : reference.obsm["X_pca"].shape[1]]
    report_fallback("the projection of tl.ingest", error)
    return _through_x(adata, reference)


def _project(adata: AnnData, reference: AnnData) -> Floats:
    if not lies_in_pca(reference, "X_pca", "pca"):
        msg = "the reference's obsm[\"X_pca\"] is no longer in the axes of this package's PCA"
        raise RefusalError(msg)
    space = read_space(reference, "pca")
    genes = np.flatnonzero(space.prior.locate(reference.var_names, reference.n_vars) >= 0)
    model = model_as_in_scanpy(read_stored(adata), genes=genes)
    # scanpy lets the names of the query's genes differ from the reference's in case.
    model = replace(model, counts=replace(model.counts, gene_names=reference.var_names))
    check_known_batches(model, space.prior, None)
    return project(model, _for_cells(adata, space)).scores


def _for_cells(adata: AnnData, space: PcaSpace) -> PcaSpace:
    """Cells of a batch that the reference has not seen are taken to be of its average batch."""
    try:
        encode(adata.obs, space.prior.covariates)
    except RefusalError:
        prior = replace(space.prior.parameters, beta=space.prior.parameters.beta[:, :0])
        return replace(space, prior=replace(space.prior, parameters=prior, covariates=()))
    return space


def _through_x(adata: AnnData, reference: AnnData) -> Floats:
    """Regress the reference's scores on scanpy's components of its X, and apply that."""
    genes = np.asarray(reference.varm["PCs"]).any(axis=1)
    known, new = reference.X[:, genes], adata.X[:, genes]
    n_comps = min(_BRIDGE_COMPONENTS, min(known.shape) - 1)
    theirs, axes, *_ = sc.pp.pca(known, n_comps, return_info=True)
    ours = np.asarray(reference.obsm["X_pca"])
    bridge = axes.T @ np.linalg.lstsq(theirs, ours - ours.mean(axis=0))[0]
    centre = np.asarray(known.mean(axis=0)).ravel()
    return np.asarray(new @ bridge) - centre @ bridge + ours.mean(axis=0)


def _as_features(adata: AnnData, scores: Floats) -> AnnData:
    """Pose the scores as X, with a PCA that changes nothing, for scanpy's ingest to work on."""
    n_comps = scores.shape[1]
    params = {"zero_center": False, "use_highly_variable": False, "mask_var": None}
    return AnnData(
        scores,
        adata.obs.set_axis(np.arange(adata.n_obs).astype(str)),
        pd.DataFrame(index=np.arange(n_comps).astype(str)),
        uns={**adata.uns, "pca": {"params": params}},
        obsm={key: np.asarray(value) for key, value in adata.obsm.items() if _is_dense(value)}
        | {"X_pca": scores},
        varm={"PCs": np.eye(n_comps, dtype=scores.dtype)},
        obsp=dict(adata.obsp),
    )


def _is_dense(value: object) -> bool:
    return isinstance(value, np.ndarray | pd.DataFrame)
