from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData

from .. import pp
from .._counts import policies
from .._fit.batches import with_batches
from .._fit.find_step_input import find_step_input
from .._fit.genes import fit_genes
from .._fit.pca_space import count_components, fit_pca
from .._fit.step_input import renew_stored_fit
from .._input.genes import UNSET, read_mask, with_highly_variable
from .._steps.pca_fields import pca_changes, pca_record
from .._store.commit import commit, merged
from .._store.ownership import require_free
from .._store.pca_record import pca_keys
from .fallback import Call
from .forward import replaces
from .our_values import find_dense_values, warn_of
from .step_input import with_corrections

#: scanpy's arguments that our PCA obeys, and the values of others that do not ask for scanpy's.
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
    return call.run(
        lambda: _ours(call, key),
        pca_keys(key)[2],
        forced=forced,
        before_scanpy=lambda: _warn_on_dense_values(call),
    )


def _warn_on_dense_values(call: Call) -> None:
    if call.kwargs.get("obsm") is not None:
        return
    values = find_dense_values(call.adata, layer=call.kwargs.get("layer"))
    if values is not None and values.follow_depth:
        warn_of(
            values,
            "scanpy's PCA separates cells by depth",
            "Omit zero_center to get this package's PCA, or call latent_log with n_factors=30.",
        )


def _ours(call: Call, key_added: str | None) -> AnnData | None:
    adata, given = call.adata, call.options(_OBEYED, _HARMLESS)
    mask_var = with_highly_variable(given.get("mask_var", UNSET), given.get("use_highly_variable"))
    mask_name, genes = read_mask(adata, mask_var)
    most, n_comps = min(adata.n_obs, genes.size), given.get("n_comps")
    n_comps = count_components(
        min(sc.settings.N_PCS, most - 1) if n_comps is None else n_comps, most
    )
    layer, batch_key = call.kwargs.get("layer"), call.kwargs.get("batch_key")
    rng = _generator(given.get("rng", given.get("random_state", 0)))

    step = find_step_input(adata, policies.IMPORT_STEP, layer=layer, genes=genes)
    removed = [key for keys in step.counts.origin.removed for key in keys]
    step, fit_fields = renew_stored_fit(step) if key_added != step.key else (step, {})
    step, regress = with_corrections(step.select(genes))
    if batch_key is not None:
        step = step.with_model(with_batches(step.model, batch_key))
    result = fit_pca(fit_genes(step.model, reuse=step.prior), n_comps, rng, regress=regress)

    record = pca_record(result, n_comps, mask_name)
    if layer is not None:
        record["params"]["layer"] = layer
    if removed:
        record["params"]["removed"] = removed
    changes = pca_changes(
        adata,
        key_added,
        record,
        genes=genes,
        loadings=result.axes.loadings,
        scores=result.scores.astype(given.get("dtype", "float32"), copy=False),
        batches=step.model.batches,
    )
    return commit(adata, merged(fit_fields, changes), copy=given.get("copy", False))


def _generator(
    seed: int | np.random.RandomState | np.random.Generator | None,
) -> np.random.Generator:
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    return np.random.default_rng(seed)
