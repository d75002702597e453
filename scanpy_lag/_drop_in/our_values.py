"""Keep scanpy's own functions from going wrong on latent logs.

The layer of `latent_log` has no zeros, and scanpy reads "not zero" as "detected". Nor is it on the
scale of `log1p`. So such a function runs on the counts behind the values, or is refused.
"""

from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from scanpy import logging
from scipy import sparse

from .._counts.counts import Counts
from .._counts.for_step import counts_for_step
from .._counts.recover.invert import possible_writers
from .._counts.summary import MatrixSummary
from .._messages import RefusalError
from .._store.fit_record import read_records
from .._store.stored import Stored, read_stored
from .._store.written_values import wrote_values
from .calls.call import Call
from .calls.fallback import attempt

__tracebackhide__ = True  # so that scanpy's warnings point at the user's line: see `calls/call.py`
_TARGET_SUM = 1e4


class DenseValues(NamedTuple):
    #: The matrix that holds them, as in messages.
    name: str
    #: The counts behind them, or None if those cannot be found.
    counts: Counts | None
    has_factors: bool
    #: Whether they were corrected, by us or since, for something that the counts still have.
    are_corrected: bool

    def refusal(self, problem: str, remedy: str) -> RefusalError:
        return RefusalError(f"{self.name} holds latent logs, on which {problem}. {remedy}")


def find_dense_values(
    adata: object, *, layer: str | None, use_raw: bool | None = False
) -> DenseValues | None:
    """Tell whether the matrix that scanpy would read holds our dense values.

    As in scanpy, a `use_raw` of None means `.raw` if there is one and no layer is named.
    """
    if not isinstance(adata, AnnData):
        return None
    is_latent_layer = layer is not None and f"{layer}_depth" in adata.obs.columns
    records, _ = attempt(lambda: read_records(adata))
    if not (is_latent_layer or any(map(wrote_values, (records or {}).values()))):
        return None  # which spares every other object a look at its matrix
    if use_raw is None:
        use_raw = adata.raw is not None and layer is None
    found, _ = attempt(lambda: _find(read_stored(adata), layer, use_raw=bool(use_raw)))
    return found


def _find(stored: Stored, layer: str | None, *, use_raw: bool) -> DenseValues | None:
    source = stored.source(layer, use_raw=use_raw)
    if layer is not None and f"{layer}_depth" in stored.obs.columns:  # type: ignore[union-attr]
        counts, _ = attempt(lambda: counts_for_step(stored, layer))
        record = stored.records.get(layer)
        has_factors = counts and counts.stored_cells and counts.stored_cells.factors is not None
        was_changed = counts and (counts.kind == "changed" or counts.removed.columns)
        are_corrected = bool(was_changed or (record and record.corrects))
        return DenseValues(source.name, counts, bool(has_factors), are_corrected)
    dense = [
        each.key for each in possible_writers(MatrixSummary(source, None), stored) if each.is_dense
    ]
    counts = counts_for_step(stored, layer, use_raw=use_raw) if dense else None
    if counts is None or counts.written_by not in dense:
        return None
    record = stored.records[counts.written_by]
    return DenseValues(source.name, counts, bool(record.factors), record.corrects)


def run_on_counts(call: Call, values: DenseValues, *, logged: bool) -> Any:  # noqa: ANN401
    """Run scanpy's function with the counts in the place of the latent logs.

    If `logged`, they are first normalised to 10,000 and given scanpy's log1p. The function may only
    write to obs, var and uns.
    """
    counts = values.counts
    if counts is None:
        problem = f"{call.table.name} goes wrong, and their counts are lost"
        raise values.refusal(problem, "Call it on counts or log-normalised values.")
    copy, adata = call.make_copy(), call.adata
    matrix = sparse.csr_matrix(counts.as_sequenced.to_csr(np.float32))
    if logged:
        _normalise_and_log(matrix, counts)
    uns = {key: entry for key, entry in adata.uns.items() if key != "log1p"}
    twin = AnnData(obs=adata.obs.copy(), var=adata.var.copy(), uns=uns)
    twin.X = sparse.csr_matrix(adata.shape, dtype=np.float32)
    if values.name == "adata.raw":
        twin.raw = AnnData(matrix, twin.obs[[]], adata.raw.var)
    elif (layer := call.obeyed.get("layer")) is not None:
        twin.layers[layer] = matrix
    else:
        twin.X = matrix

    result = call.in_scanpy_on(twin)
    what = "log-normalised counts" if logged else "counts"
    logging.info(f"{values.name} holds latent logs, so {call.table.name} read the {what}.")
    adata.obs, adata.var = twin.obs, twin.var
    adata.uns.update(twin.uns)
    return result if copy is None else copy


def _normalise_and_log(matrix: sparse.csr_matrix, counts: Counts) -> None:
    """Divide each entry in place by the library size of its cell and kind of feature."""
    depths = counts.depth_by_kind
    kind = np.zeros(matrix.shape[1], np.int8)
    for number, features in enumerate(counts.feature_kinds):
        kind[features] = number
    cell = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    matrix.data[:] = np.log1p(matrix.data / depths[cell, kind[matrix.indices]] * _TARGET_SUM)
