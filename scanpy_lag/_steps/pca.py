"""The PCA step of `sl.pp.pca` and of the import: from counts to the fields that scanpy has."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from numpy.typing import DTypeLike

from .._fit.batches import with_batches
from .._fit.covariates import removing_labels
from .._fit.genes import fit_genes
from .._fit.pca_space import Pca, count_components, fit_pca
from .._fit.step_input import StepInput, renew_stored_fit
from .._input.scanpy_arguments import Rule, check_scanpy_arguments
from .._model.types import Floats, Ints
from .._store.batch_effects import BatchEffects
from .._store.commit import Changes, merged
from .._store.fingerprints.results import fingerprint_of
from .._store.pca_record import pca_keys, store_space

_IGNORED = ("svd_solver", "chunked", "chunk_size")
_RULES = {
    "zero_center": Rule((True, None), "Latent logs are always centred."),
    "obsm": Rule((None,), "It works on the counts of genes."),
    "return_info": Rule((False,), "All results are written to the AnnData."),
}


def check_other_arguments(scanpy_arguments: Mapping[str, Any]) -> None:
    """Refuse those of scanpy's arguments that ask for another PCA than ours."""
    check_scanpy_arguments("pp.pca", scanpy_arguments, _IGNORED, _RULES)


def compute_pca(
    step: StepInput,
    genes: Ints,
    n_comps: int | None,
    *,
    mask_name: object,
    key_added: str | None,
    batch_key: str | None,
    rng: np.random.Generator,
    dtype: DTypeLike,
    correct: bool = True,
    follow_corrections: bool = False,
    params: Mapping[str, Any] | None = None,
) -> Changes:
    """Compute the PCA of these genes, and list the fields to write.

    With `follow_corrections`, it removes what `regress_out` and `combat` removed from the matrix.
    `mask_name` and `params` are only recorded.
    """
    adata: AnnData = step.model.adata
    n_comps = count_components(n_comps, min(adata.n_obs, genes.size))
    removed = step.counts.origin.removed.columns if follow_corrections else []

    step, fit_fields = renew_stored_fit(step) if key_added != step.key else (step, {})
    step = step.select(genes)
    step, regress = with_corrections(step) if removed else (step, ())
    if batch_key is not None:
        step = step.with_model(with_batches(step.model, batch_key))
    fit = fit_genes(step.model, reuse=step.prior)
    pca = fit_pca(fit, n_comps, rng, correct=correct, regress=regress)

    record = _pca_record(pca, n_comps, mask_name)
    record["params"] |= params or {}
    if removed:
        record["params"]["removed"] = removed
    changes = pca_changes(
        adata,
        key_added,
        record,
        genes=genes,
        loadings=pca.axes.loadings,
        scores=pca.scores.astype(dtype, copy=False),
        batches=step.model.batches,
    )
    return merged(fit_fields, changes)


class CorrectedInput(NamedTuple):
    #: Its model removes the labels and batches that were removed from the matrix.
    step: StepInput
    #: The numeric columns of obs that were regressed out, which PCA takes out of its scores.
    regress: tuple[str, ...]


def with_corrections(step: StepInput) -> CorrectedInput:
    """Repeat in the model what `regress_out` and `combat` did to the matrix."""
    labels, numbers, batches = step.counts.origin.removed
    if len(batches) > 1 or (batches and step.model.batches):  # a model has one column of batches
        labels, batches = (*labels, *batches), ()
    model = removing_labels(step.model, labels)
    if batches:
        model = with_batches(model, batches[0])
    return CorrectedInput(step.with_model(model), numbers)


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
