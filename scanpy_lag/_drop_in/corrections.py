from typing import Any

import scanpy as sc
from anndata import AnnData

from .._input.columns.covariates import as_names
from .._store.formats.corrections import Correction, note_correction
from .._store.formats.fit_fields import has_fit_fields
from .fallback import Call
from .forward import replaces


@replaces(sc.pp.regress_out)
def regress_out(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Regress out exactly as scanpy does, and note the keys, for PCA to remove them too."""
    call = Call("pp.regress_out", sc.pp.regress_out, args, kwargs, ("adata", "keys", "layer"))
    result, given = call.in_scanpy(), call.arguments
    if given.get("layer") is None:
        _note(call.adata if result is None else result, "regress_out", as_names(given["keys"]))
    return result


@replaces(sc.pp.combat)
def combat(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
    """Correct batches exactly as scanpy does, and note the key, for PCA to remove it too."""
    call = Call("pp.combat", sc.pp.combat, args, kwargs, ("adata", "key", "covariates"))
    result, given = call.in_scanpy(), call.arguments
    # Our PCA cannot remove one column while it protects others, so those calls are not noted.
    if result is None and not len(as_names(given.get("covariates"))):
        _note(call.adata, "combat", [given.get("key", "batch")])
    return result


def _note(adata: AnnData, step: str, keys: list[str]) -> None:
    if has_fit_fields(adata, "lag") or "counts" in adata.layers or adata.raw is not None:
        note_correction(adata, Correction(step, keys))
