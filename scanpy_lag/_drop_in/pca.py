from dataclasses import replace
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData

from .. import pp
from .._fit.batches import with_batches
from .._fit.model import LatentModel
from .._fit.pca_space import count_components, fit_space
from .._fit.step_input import StepInput, find_model
from .._input.covariates import learn_covariate
from .._input.genes import UNSET, read_mask, with_highly_variable
from .._model.types import Ints
from .._steps.pca_fields import describe, pca_changes
from .._store.commit import commit, merged
from .._store.ownership import require_free
from .._store.pca_record import pca_keys
from .fallback import Call
from .forward import replaces

_OBEYED = ("n_comps", "mask_var", "use_highly_variable", "random_state", "rng", "dtype", "copy")
_HARMLESS = {"layer": None, "obsm": (None,), "zero_center": (True, None)}
_HARMLESS |= dict.fromkeys(
    ("batch_key", "svd_solver", "chunked", "chunk_size", "return_info", "key_added")
)  # type: ignore[arg-type]
_ONLY_OURS = {"reference", "correct", "lag_key"}


@replaces(sc.pp.pca)
def pca(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Compute the depth-aware PCA of the latent logs, as :func:`scanpy_lag.pp.pca` does.

    After `regress_out` or `combat`, the same covariates are removed, and `batch_key` removes
    batches. It is scanpy's PCA after any
    other change but `scale`, without counts, or with `zero_center=False` or `obsm`.
    ``uns["pca"]["params"]["backend"]`` says which ran.
    """
    call = Call("pp.pca", sc.pp.pca, args, kwargs, ("data", "n_comps"))
    # From scanpy 1.13 on, a preset may change the default key.
    preset = getattr(getattr(sc.settings, "preset", None), "pca", None)
    key = kwargs.get("key_added", getattr(preset, "key_added", None))
    if isinstance(call.adata, AnnData):
        require_free(call.adata, zip(("obsm", "varm", "uns"), pca_keys(key), strict=True))
    if _ONLY_OURS & kwargs.keys():
        return call.run(lambda: pp.pca(*args, **kwargs), pca_keys(key)[2], forced=True)
    forced = kwargs.get("batch_key") is not None
    return call.run(lambda: _ours(call, key), pca_keys(key)[2], forced=forced)


def _ours(call: Call, key_added: str | None) -> AnnData | None:
    adata, given = call.adata, call.options(_OBEYED, _HARMLESS)
    mask_var = with_highly_variable(given.get("mask_var", UNSET), given.get("use_highly_variable"))
    mask_name, genes = read_mask(adata, mask_var)
    most, n_comps = min(adata.n_obs, genes.size), given.get("n_comps")
    n_comps = count_components(
        min(sc.settings.N_PCS, most - 1) if n_comps is None else n_comps, most
    )
    seed = given.get("rng", given.get("random_state", 0))
    seed = seed.randint(2**31) if isinstance(seed, np.random.RandomState) else seed

    found, model, numbers = corrected_model(adata, genes, call.kwargs.get("layer"))
    fields = {} if key_added == found.key else found.new_fields()
    if (batch_key := call.kwargs.get("batch_key")) is not None:
        model = with_batches(model, batch_key)
    space, axes, scores = fit_space(model, n_comps, np.random.default_rng(seed), regress=numbers)
    record = describe(space, axes, n_comps, mask_name)
    if (layer := call.kwargs.get("layer")) is not None:
        record["params"]["layer"] = layer
    if removed := [key for keys in found.origin.reading.removed for key in keys]:
        record["params"]["removed"] = removed
    scores = scores.astype(given.get("dtype", "float32"), copy=False)
    changes = pca_changes(adata, key_added, record, genes, axes.loadings, scores, model.batches)
    return commit(adata, merged(fields, changes), copy=given.get("copy", False))


def corrected_model(
    adata: AnnData, genes: Ints, layer: str | None
) -> tuple[StepInput, LatentModel, tuple[str, ...]]:
    """Model these genes with the matrix's corrections; also give the numbers to regress out."""
    found = find_model(adata, layer=layer, genes=genes, strict=True)
    labels, numbers, batches = found.origin.reading.removed
    if len(batches) > 1 or (batches and found.model.batches):  # there is room for one column
        labels, batches = (*labels, *batches), ()
    model = _without(found.model.select(genes), labels)
    return found, with_batches(model, *batches) if batches else model, numbers


def _without(model: LatentModel, labels: tuple[str, ...]) -> LatentModel:
    """Give a model that removes the effect of these columns, beside any that it removes now."""
    if not labels:
        return model
    options = model.options
    kept = options.covariates if options.value_options.remove_covariates else ()
    added = [learn_covariate(model.adata, key, "keys", as_labels=True) for key in labels]
    covariates = (*(each for each in kept if each.name not in labels), *added)
    shown = replace(options.value_options, remove_covariates=True)
    options = replace(options, value_options=shown, method="marginal", covariates=covariates)
    return replace(model, options=options, given=None)
