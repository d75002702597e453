"""`external.pp.harmony_integrate`. It stands apart because `scanpy.external` is slow to import."""

import numpy as np
import scanpy as sc
import scanpy.external
from anndata import AnnData

from .._model.types import Floats
from .calls import tables
from .calls.call import Call, replaces
from .harmony import integrate, run_in_scanpy


@replaces(scanpy.external.pp.harmony_integrate, tables.EXTERNAL_HARMONY)
def harmony_integrate(call: Call) -> None:
    """Run Harmony. If `basis` is this package's PCA, start from it with `key` removed.

    The result is in the axes of `basis`, which stays as it is.
    ``uns["lag_harmony"][adjusted_basis]["backend"]`` says what ran.
    """
    if hasattr(sc.pp, "harmony_integrate"):  # scanpy has a Harmony of its own, and forwards to it
        run_in_scanpy(call)
        return

    try:
        import harmonypy
    except ImportError as error:
        msg = "harmony_integrate needs harmonypy. Run `pip install harmonypy`."
        raise ImportError(msg) from error

    key, basis = call.arguments["key"], call.arguments.get("basis", "X_pca")

    def run_harmonypy(start: AnnData) -> Floats:
        # We call it ourselves, because scanpy fails with harmonypy 0.1 and later: it expects
        # components × cells, which only the earlier versions return.
        scores = start.obsm[basis].astype(np.float64)
        result = np.asarray(harmonypy.run_harmony(scores, start.obs, key, **call.not_obeyed).Z_corr)
        return result if result.shape == scores.shape else result.T

    integrate(call, run_harmonypy)
