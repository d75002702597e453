from typing import Any

import scanpy as sc
from anndata import AnnData

from .. import pp
from .._input.genes import UNSET, read_mask, with_highly_variable
from .._input.newer_names import preset_key
from .._messages import WrongTypeError
from .._steps.pca import check_other_arguments, pca_fields
from .._store.commit import Changes, commit
from .._store.fit_record import read_records
from .._store.ownership import require_free
from .._store.pca_record import pca_keys
from .calls import tables
from .calls.call import Call, replaces
from .model import read_call
from .our_values import find_dense_values, warn_of

#: A call with one of these is simply one of `sl.pp.pca`.
_OF_OUR_FUNCTION = ("reference", "correct", "lag_key")


@replaces(sc.pp.pca, tables.PCA)
def pca(call: Call) -> Any:  # noqa: ANN401
    """Compute the depth-aware PCA of the latent logs, as :func:`scanpy_lag.pp.pca` does.

    After `regress_out` or `combat`, the same covariates are removed, and `batch_key` removes
    batches. It is scanpy's PCA after any other change but `scale`, without counts, or with
    `zero_center=False` or `obsm`. ``uns["pca"]["params"]["backend"]`` says which ran.
    """
    key = call.obeyed.get("key_added", preset_key("pca"))
    if isinstance(call.adata, AnnData) and call.obeyed.get("inplace", True):
        fields = zip(("obsm", "varm", "uns"), pca_keys(key), strict=True)
        require_free(read_records(call.adata), fields)
    return call.run(lambda: _ours(call, key), pca_keys(key)[2], lambda: _warn_of_input(call))


def _warn_of_input(call: Call) -> None:
    if "obsm" in call.handed_back or "use" in call.handed_back:  # it is no matrix of genes
        return
    values = find_dense_values(call.adata, layer=call.obeyed.get("layer"))
    if values is not None and values.follow_depth:
        warn_of(
            values,
            "scanpy's PCA separates cells by depth",
            "Omit zero_center to get this package's PCA, or call latent_log with n_factors=30 and "
            "use its layer.",
        )


def _ours(call: Call, key_added: str | None) -> Any:  # noqa: ANN401
    if call.unnamed:
        msg = "pp.pca takes only n_comps by position. Give the other options by name."
        raise WrongTypeError(msg)
    adata, given = call.adata, dict(call.obeyed)
    is_returned = not given.pop("inplace", True)
    obsm_key, varm_key, _ = pca_keys(key_added)
    if any(name in given for name in _OF_OUR_FUNCTION):
        given |= {"key_added": key_added, "copy": is_returned or given.get("copy", False)}
        done: Any = pp.pca(adata, **given, **call.handed_back)
        return sc.pp.PcaResult(done.obsm[obsm_key], done.varm[varm_key]) if is_returned else done

    changes = _fields(call, key_added)
    if is_returned:
        return sc.pp.PcaResult(changes["obsm"][obsm_key], changes["varm"][varm_key])
    return commit(adata, changes, copy=given.get("copy", False))


def _fields(call: Call, key_added: str | None) -> Changes:
    """Compute the PCA of just what scanpy would see: its genes, cells and corrections."""
    adata, given = call.adata, call.obeyed
    check_other_arguments(call.handed_back)
    mask_var = with_highly_variable(given.get("mask_var", UNSET), given.get("use_highly_variable"))
    _, genes = read_mask(adata, mask_var)
    n_comps = given.get("n_comps")
    if n_comps is None:
        n_comps = min(sc.settings.N_PCS, adata.n_obs - 1, genes.size - 1)
    return pca_fields(
        adata,
        *read_call(call, genes=genes, may_be_corrected=True),
        n_comps,
        mask_var=mask_var,
        key_added=key_added,
        batch_key=given.get("batch_key"),
        seed=given.get("rng", given.get("random_state", 0)),
        dtype=given.get("dtype", "float32"),
        follow_corrections=True,
    )
