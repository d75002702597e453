"""The model for a call of variable genes, PCA or the marker test."""

from .._fit.model import Model
from .._input.source import require_anndata
from .._messages import RefusalError
from .._model.types import Ints
from .._steps.as_in_scanpy import model_as_in_scanpy
from .._store.fit_record import DEFAULT_KEY
from .._store.stored import Stored, read_stored
from .calls.call import Call


def read_call(
    call: Call, *, use_raw: bool = False, genes: Ints | None = None, may_be_corrected: bool = False
) -> tuple[Stored, Model]:
    """Read the call's object, and find the model of its matrix.

    Only PCA can follow `regress_out` and `combat`, so the other steps leave a corrected matrix to
    scanpy. If the user insists on our step, it decides as it does when it is called through `sl`.
    """
    given = call.obeyed
    require_anndata(call.adata)
    stored = read_stored(call.adata, given.get("lag_key", DEFAULT_KEY))
    layer, n_jobs = given.get("layer"), given.get("n_jobs")
    model = model_as_in_scanpy(
        stored, layer, use_raw=use_raw, n_jobs=n_jobs, genes=genes, may_be_changed=call.insists
    )
    if model.counts.removed.columns and not (may_be_corrected or call.insists):
        msg = f"{model.counts.source.name} has been corrected, and only PCA can follow that"
        raise RefusalError(msg)
    return stored, model
