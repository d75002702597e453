"""Keep scanpy's own functions from going silently wrong on our dense values.

The layer of `latent_log` and the dense form of `sl.pp.log1p` have no zeros, and scanpy reads
"not zero" as "detected". The layer is not on the scale of `log1p` either.
"""

from typing import NamedTuple

from anndata import AnnData

from .._counts import policies
from .._counts.counts import Counts
from .._counts.recover.written_values import has_written_values, possible_writers
from .._counts.summary import MatrixSummary
from .._fit.find_step_input import find_step_input
from .._input.source import choose_source
from .._messages import warn
from .._store.fit_record import read_record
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
    if use_raw is None:
        use_raw = adata.raw is not None and layer is None
    found, _ = attempt(lambda: _find(adata, layer, use_raw=bool(use_raw)))
    return found


def _find(adata: AnnData, layer: str | None, *, use_raw: bool) -> DenseValues | None:
    source = choose_source(adata, layer, use_raw=use_raw)
    if layer is not None and f"{layer}_depth" in adata.obs.columns:  # the layer of `latent_log`
        step, _ = attempt(lambda: find_step_input(adata, policies.STEP, key=layer, layer=layer))
        has_factors = f"{layer}_factors" in adata.obsm
        return DenseValues(
            source.name, step and step.counts, are_latent_logs=True, has_factors=has_factors
        )
    if not has_written_values(adata):  # which spares every other object a look at its matrix
        return None
    dense = [each.key for each in possible_writers(MatrixSummary(source, None)) if each.is_dense]
    if not dense:
        return None
    counts = find_step_input(adata, policies.IMPORT_STEP, layer=layer, use_raw=use_raw).counts
    key = counts.origin.written_by
    if key is None or key not in dense or (record := read_record(adata, key)) is None:
        return None
    return DenseValues(source.name, counts, record.made_by_latent_log, bool(record.factors))


def warn_of(values: DenseValues | None, problem: str, remedy: str) -> None:
    """Warn that scanpy's function has this problem, if it runs on our dense values."""
    if values is not None:
        warn(f"{values.name} holds dense values from scanpy_lag, on which {problem}. {remedy}")
