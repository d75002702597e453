"""The PCA step of `sl.pp.pca` and of the import: from counts to the fields that scanpy has."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike, DTypeLike

from .._counts.for_step import require_unchanged
from .._fit.batches import with_batches
from .._fit.covariates import removing_labels
from .._fit.genes import fit_genes
from .._fit.model import Model
from .._fit.pca_space import Pca, count_components, fit_pca
from .._fit.query_batches import check_known_batches
from .._fit.reuse import renew_stored_fit
from .._input.genes import UNSET, Unset, read_mask
from .._input.scanpy_arguments import Rule, check_scanpy_arguments
from .._input.source import require_anndata
from .._messages import RefusalError
from .._model.types import Floats
from .._store.commit import Changes, merged
from .._store.fingerprints.results import fingerprint_of
from .._store.pca_record import pca_keys, read_space, store_space
from .._store.records import in_memory
from .._store.stored import Stored
from .embedding_origin import lies_in_pca
from .projection import Projection, project
from .reference_states import with_states

_IGNORED = ("svd_solver", "chunked", "chunk_size")
_RULES = {
    "zero_center": Rule((True, None), "Latent logs are always centred."),
    "obsm": Rule((None,), "It works on the counts of genes."),
    "return_info": Rule((False,), "All results are written to the AnnData."),
}


def check_other_arguments(scanpy_arguments: Mapping[str, Any]) -> None:
    """Refuse those of scanpy's arguments that ask for another PCA than ours."""
    check_scanpy_arguments("pp.pca", scanpy_arguments, _IGNORED, _RULES)


def pca_fields(
    adata: AnnData,
    stored: Stored,
    model: Model,
    n_comps: int | None,
    *,
    mask_var: ArrayLike | str | Unset | None,
    key_added: str | None,
    batch_key: str | None,
    seed: int | np.random.Generator | np.random.RandomState | None,
    dtype: DTypeLike,
    correct: bool = True,
    reference: AnnData | None = None,
) -> Changes:
    """Compute the model's PCA, or project it into that of `reference`. List the fields to write.

    The arguments are those of `sl.pp.pca`. The PCA removes what the import's `regress_out` and
    `combat` removed from the matrix.
    """
    if reference is not None:
        if mask_var is not UNSET or not correct:
            msg = (
                "A projection takes its genes and corrections from reference. Omit mask_var and "
                "correct."
            )
            raise RefusalError(msg)
        record, projection = _project_into(reference, model, n_comps, batch_key, key_added)
        return _fields(adata, key_added, record, projection, dtype)

    require_unchanged(model.counts, stored, follows_corrections=True)
    mask_name, genes = read_mask(adata, mask_var)
    genes = genes[
        model.counts.select(genes).feature_kinds[0]
    ]  # antibodies and the like have other depths
    n_comps = count_components(n_comps, min(model.counts.depth.size, genes.size))
    removed = model.counts.removed.columns
    fit_fields: Changes = {}
    if key_added != model.counts.fit_key:
        model, fit_fields = renew_stored_fit(adata, stored, model)
    model = model.select(genes)
    regress = model.counts.removed.numbers if removed else ()
    model = with_corrections(model) if removed else model
    model = fit_genes(model if batch_key is None else with_batches(model, batch_key))
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    pca = fit_pca(model, n_comps, np.random.default_rng(seed), correct=correct, regress=regress)

    record = _pca_record(pca, n_comps, mask_name)
    if removed:
        record["params"]["removed"] = removed
    if (layer := model.counts.source.layer) is not None:
        record["params"]["layer"] = layer
    scores = Projection(genes, pca.axes.loadings, pca.scores, model.batches)
    return merged(fit_fields, _fields(adata, key_added, record, scores, dtype))


def with_corrections(model: Model) -> Model:
    """Remove in the model the labels and batches that `regress_out` and `combat` removed.

    Numeric columns are not among them: `fit_pca` takes those out of its scores.
    """
    labels, _, batches = model.counts.removed
    if len(batches) > 1 or (batches and model.batches):  # a model has one column of batches
        labels, batches = (*labels, *batches), ()
    model = removing_labels(model, labels)
    return with_batches(model, batches[0]) if batches else model


def _project_into(
    reference: AnnData,
    query: Model,
    n_comps: int | None,
    batch_key: str | None,
    key_added: str | None,
) -> tuple[dict[str, Any], Projection]:
    """Give the record of the reference's PCA, and the query's place in it."""
    require_anndata(reference)
    obsm_key, _, uns_key = pca_keys(key_added)
    space, record = read_space(reference, uns_key), in_memory(reference.uns[uns_key])
    if obsm_key in reference.obsm and not lies_in_pca(reference, obsm_key, uns_key):
        msg = (
            f'reference.obsm["{obsm_key}"] has been changed or replaced since its PCA, so the '
            "projected cells could not be compared with it. Run the PCA of the reference again, "
            "and keep other embeddings under other keys."
        )
        raise RefusalError(msg)
    n_comps = count_components(n_comps or len(record["variance"]), len(record["variance"]))
    record |= {name: record[name][:n_comps] for name in ("variance", "variance_ratio")}
    if batch_key is not None:
        counts = query.counts
        prior = with_states(space.prior, reference, counts.fit_key, counts.matrix.n_jobs)
        space = replace(space, prior=prior)
    check_known_batches(query, space.prior, batch_key)
    return record, project(query, space, batch_key)


def _pca_record(pca: Pca, n_comps: int, mask_var: object) -> dict[str, Any]:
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


def _fields(
    adata: AnnData,
    key_added: str | None,
    record: dict[str, Any],
    result: Projection,
    dtype: DTypeLike,
) -> Changes:
    """List the fields to write, with as many components as `record` has. Unused genes get zeros."""
    genes, loadings, scores, batches = result

    def of_all_genes(values: Floats) -> Floats:
        out = np.zeros((adata.n_vars, values.shape[1]))
        out[genes] = values
        return out

    n_comps = len(record["variance"])
    scores = np.ascontiguousarray(scores[:, :n_comps], dtype)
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
