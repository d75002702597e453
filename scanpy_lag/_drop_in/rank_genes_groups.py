from typing import Any

import pandas as pd
import scanpy as sc
from anndata import AnnData

from .._steps.markers.rank import check_other_arguments, rank_groups
from .._store.fit_record import read_records
from .._store.ownership import require_free
from .calls import tables
from .calls.call import Call, replaces
from .model import read_call
from .our_values import find_dense_values, run_on_counts

#: The obeyed arguments that this file reads. `rank_groups` takes the others.
_READ_HERE = ("layer", "use_raw", "lag_key", "n_jobs", "inplace")


@replaces(sc.tl.rank_genes_groups, tables.RANK_GENES_GROUPS)
def rank_genes_groups(call: Call) -> Any:  # noqa: ANN401
    """Rank genes with a test that accounts for depth, :func:`scanpy_lag.tl.rank_genes_groups`.

    As in scanpy, "rest" includes cells without a label. With `sample_key`, samples are the units
    of the test. Otherwise it is scanpy's test with any `method` but ``"lag"``, without counts, or
    if the values that scanpy would read were corrected. ``params["backend"]`` says which ran.
    """
    key = call.obeyed.get("key_added") or "rank_genes_groups"
    if isinstance(call.adata, AnnData):
        require_free(read_records(call.adata), [("uns", key)])
    return call.run(lambda: _ours(call, key), key, lambda: _scanpys(call))


def _scanpys(call: Call) -> Any:  # noqa: ANN401
    """scanpy's tests would rank the zeros by depth in latent logs, so they read log1p's values."""
    values = find_dense_values(call.adata, layer=call.obeyed.get("layer"), use_raw=_uses_raw(call))
    return call.in_scanpy() if values is None else run_on_counts(call, values, logged=True)


def _uses_raw(call: Call) -> bool:
    use_raw = call.obeyed.get("use_raw")
    if use_raw is None:  # scanpy's default
        return getattr(call.adata, "raw", None) is not None and call.obeyed.get("layer") is None
    return bool(use_raw)


def _ours(call: Call, key: str) -> Any:  # noqa: ANN401
    check_other_arguments(call.handed_back)
    adata, layer = call.adata, call.obeyed.get("layer")
    options = {name: value for name, value in call.obeyed.items() if name not in _READ_HERE}
    is_returned = not call.obeyed.get("inplace", True)
    if is_returned:
        options["copy"] = True

    stored, model = read_call(call, use_raw=_uses_raw(call))
    # scanpy's plots of markers expect values on the scale of log1p, so they keep to X.
    for_plots = None if layer == model.counts.fit_key else layer
    result = rank_groups(
        adata, stored, model, layer_for_plots=for_plots, with_unlabelled=True, **options
    )
    target = adata if result is None else result
    if is_returned:
        return target.uns[key]
    if isinstance(target.obs, pd.DataFrame):
        target.strings_to_categoricals()  # as scanpy's test does, and notebooks rely on
    return result
