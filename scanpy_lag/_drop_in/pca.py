"""The import's PCA. It calls the step of `sl.pp.pca`, `pca_fields`, and differs only in these ways.

1. scanpy's PCA runs where ours would refuse, and if an argument such as `zero_center=False` asks
   for it. With an argument that scanpy lacks, such as `batch_key`, our refusal is raised instead.
   On latent logs without factors, scanpy's PCA would follow depth, so it is refused too.
2. The model is of just what scanpy would see (`_steps/as_in_scanpy.py`): a subset gets a prior of
   its own, and cells that were logged without being normalised get equal depths.
3. scanpy's settings give the default `n_comps` and key, and `out=True` returns the result.

`call.obeyed` holds the user's arguments, and `call.run` makes the choice of point 1.
"""

from typing import Any

import scanpy as sc
from anndata import AnnData

from .._input.genes import UNSET, read_mask, with_highly_variable
from .._input.newer_names import preset_key
from .._input.source import require_anndata
from .._messages import WrongTypeError
from .._steps.pca import check_other_arguments, pca_fields
from .._store.commit import commit
from .._store.fit_record import read_records
from .._store.ownership import require_free
from .._store.pca_record import pca_keys
from .calls import tables
from .calls.call import Call, replaces
from .model import read_call
from .our_values import find_dense_values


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
    return call.run(lambda: _ours(call, key), pca_keys(key)[2], lambda: _scanpys(call))


def _scanpys(call: Call) -> Any:  # noqa: ANN401
    reads_genes = not ("obsm" in call.handed_back or "use" in call.handed_back)
    values = find_dense_values(call.adata, layer=call.obeyed.get("layer")) if reads_genes else None
    if values is not None and not values.has_factors:
        remedy = (
            "Omit zero_center and layer, to get this package's PCA of the counts, or call "
            "latent_log with n_factors=30."
        )
        problem = "scanpy's PCA separates cells by depth"
        raise values.refusal(problem, remedy)
    return call.in_scanpy()


def _ours(call: Call, key_added: str | None) -> Any:  # noqa: ANN401
    if call.unnamed:
        msg = "pp.pca takes only n_comps by position. Give the other options by name."
        raise WrongTypeError(msg)
    check_other_arguments(call.handed_back)
    adata, given = call.adata, call.obeyed
    require_anndata(adata)
    n_comps, reference = given.get("n_comps"), given.get("reference")
    mask_var = with_highly_variable(given.get("mask_var", UNSET), given.get("use_highly_variable"))
    genes = read_mask(adata, mask_var)[1] if reference is None else None
    if n_comps is None and genes is not None:
        n_comps = min(sc.settings.N_PCS, adata.n_obs - 1, genes.size - 1)

    changes = pca_fields(
        adata,
        *read_call(call, genes=genes, may_be_corrected=True),
        n_comps,
        mask_var=mask_var,
        key_added=key_added,
        batch_key=given.get("batch_key"),
        seed=given.get("rng", given.get("random_state", 0)),
        dtype=given.get("dtype", "float32"),
        correct=given.get("correct", True),
        reference=reference,
    )
    if given.get("inplace", True):
        return commit(adata, changes, copy=given.get("copy", False))
    obsm_key, varm_key, _ = pca_keys(key_added)
    return sc.pp.PcaResult(changes["obsm"][obsm_key], changes["varm"][varm_key])
