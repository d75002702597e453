"""Keep scanpy's own functions from going silently wrong on our dense values.

The layer of `latent_log` and the dense form of `sl.pp.log1p` have no zeros, and scanpy reads
"not zero" as "detected". The layer is not on the scale of `log1p` either.
"""

from typing import NamedTuple

from anndata import AnnData

from .._counts.counts import Counts
from .._counts.for_step import counts_for_step
from .._counts.recover.invert import possible_writers
from .._counts.summary import MatrixSummary
from .._messages import warn
from .._store.fit_record import read_records
from .._store.stored import Stored, read_stored
from .._store.written_values import wrote_values
from .calls.fallback import attempt


class DenseValues(NamedTuple):
    #: The matrix that holds them, as in messages.
    name: str
    #: The counts behind them, or None if those cannot be found.
    counts: Counts | None
    #: Whether they are those of `latent_log`, and not of the dense form of `sl.pp.log1p`.
    are_latent_logs: bool
    has_factors: bool

    @property
    def follow_depth(self) -> bool:
        """Whether cells differ by their depth in these values."""
        return self.are_latent_logs and not self.has_factors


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
        has_factors = counts and counts.stored_cells and counts.stored_cells.factors is not None
        return DenseValues(source.name, counts, are_latent_logs=True, has_factors=bool(has_factors))
    dense = [
        each.key for each in possible_writers(MatrixSummary(source, None), stored) if each.is_dense
    ]
    counts = counts_for_step(stored, layer, use_raw=use_raw) if dense else None
    if counts is None or counts.written_by not in dense:
        return None
    record = stored.records[counts.written_by]
    return DenseValues(source.name, counts, record.made_by_latent_log, bool(record.factors))


def warn_of(values: DenseValues | None, problem: str, remedy: str) -> None:
    """Warn that scanpy's function has this problem, if it runs on our dense values."""
    if values is not None:
        warn(f"{values.name} holds dense values from scanpy_lag, on which {problem}. {remedy}")
