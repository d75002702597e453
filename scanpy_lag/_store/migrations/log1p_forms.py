"""The two forms of `sl.pp.log1p` in releases 0.4 and 0.5, which gave each gene its own function.

Stored values are turned back into counts by `inverse`. `forward` is needed too, because a pickled
Dask array of such values holds these classes and computes the values only when it is read.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._input.arguments import log_scale
from ..._input.source import read_numbers
from ..._model.paper import count_of_mode
from ..._model.parameters import Parameters
from ..._model.types import Block, Floats, InMemory, Ints
from ..._model.values.damped_log1p import damped_logs
from ..._model.values.posterior import mode


@dataclass(frozen=True)
class DenseForm:
    """Each value x was read as the count t = x · factor of one typical cell, whose offset is o:

    y = log1p(o exp(mode(t, o)) / factor).
    """

    prior: Parameters
    log_offset: float
    factor: float
    #: The factor that turns natural logs into logs in the user's base.
    scale: float
    dtype: type[np.floating] = np.float32

    def forward(self, inputs: Floats, genes: slice | Ints = slice(None)) -> Floats:
        log_offset, prior = np.array(self.log_offset), self.prior[genes]
        modes = mode(inputs * self.factor, log_offset, prior.mu, prior.sigma2)
        return np.log1p(np.exp(modes + log_offset) / self.factor) * self.scale

    def inverse(self, values: Floats, genes: Ints) -> Floats:
        modes = np.log(np.expm1(values / self.scale) * self.factor) - self.log_offset
        mu, sigma2 = self.prior.mu[genes], self.prior.sigma2[genes]
        return count_of_mode(modes, np.exp(self.log_offset), mu, sigma2) / self.factor

    def __call__(self, counts: Block, divisor: Floats) -> Floats:
        """Compute one chunk of a pickled Dask array."""
        return self.forward(counts.toarray() / divisor[:, None]).astype(self.dtype)


@dataclass(frozen=True)
class SparseForm:
    """Today's damped log1p, but with a damping for each gene."""

    damping: Floats
    scale: float

    @classmethod
    def of_prior(cls, prior: Parameters, log_offset: float, divisor: float, scale: float) -> Self:
        """The damping was 1.5 ((1 / mean + mean²) / σ²)^(1/6) / divisor^(3/4), within bounds."""
        above_mu = np.minimum(prior.sigma2 / 2 - prior.mu_bias, np.log1p(prior.sigma2))
        log_mean = prior.mu + log_offset + above_mu
        of_gene = np.logaddexp(-log_mean, 2 * log_mean) - np.log(prior.sigma2)
        log_damping = np.log(1.5) + of_gene / 6 - 0.75 * np.log(divisor)
        return cls(np.exp(np.clip(log_damping, -20, 20)), scale)

    def forward(self, inputs: Floats, genes: slice | Ints = slice(None)) -> Floats:
        return damped_logs(inputs, self.damping[genes]) * self.scale

    def inverse(self, values: Floats, genes: Ints) -> Floats:
        logs = values / self.scale
        return np.expm1(logs) + self.damping[genes] * logs


@dataclass(frozen=True, kw_only=True)
class Log1pWritten:
    """Either form, with the interface of `LatentLogsWritten` in `written_values.py`."""

    error: ClassVar[float] = 0.0

    key: str
    is_integer: bool
    divisor: Floats
    transform: DenseForm | SparseForm

    @property
    def is_dense(self) -> bool:
        return isinstance(self.transform, DenseForm)

    def from_counts(self, counts: Floats, rows: Ints, genes: Ints) -> Floats:
        return self.transform.forward(counts / self.divisor[rows, None], genes)

    def to_counts(self, values: Floats, rows: Ints, genes: Ints) -> Floats:
        return self.transform.inverse(values, genes) * self.divisor[rows, None]


def wrote_other_values(entry: Mapping[str, Any]) -> bool:
    """Tell from a fit's record whether `sl.pp.log1p` made it, and a join has left that known."""
    return {"form", "typical_depth", "typical_divisor"} <= set(entry.get("log1p", ()))


def read_other_values(
    entry: Mapping[str, Any], key: str, obs: pd.DataFrame, prior: Parameters
) -> list[Log1pWritten]:
    """List the values that `sl.pp.log1p` wrote with this fit, if it did."""
    divisor = read_numbers(obs, f"{key}_log1p_divisor")
    if not wrote_other_values(entry) or divisor is None or not np.isfinite(divisor).all():
        return []
    log1p = entry["log1p"]
    log_offset = float(np.log(log1p["typical_depth"] / 1e6))
    make = SparseForm.of_prior if log1p["form"] == "sparse" else DenseForm
    transform = make(
        prior, log_offset, float(log1p["typical_divisor"]), log_scale(log1p.get("base"))
    )
    is_integer = bool(entry["whole_counts"])
    return [Log1pWritten(key=key, is_integer=is_integer, divisor=divisor, transform=transform)]


def divisors_of_unknown_logs(adata: AnnData) -> list[Floats]:
    """List what the counts may have been divided by, if X may be either form without its function.

    `anndata.concat` drops the function but keeps the divisors, as the later fits of release 0.4
    did. Releases up to 0.3 stored neither, and had only the dense form.
    """
    entry = adata.uns.get("lag")
    entry = entry if isinstance(entry, Mapping) else {}
    if wrote_other_values(entry) and adata.n_obs <= entry.get("n_cells", 0):
        return []  # the function is known
    names = [name for name in adata.obs.columns if str(name).endswith("_log1p_divisor")]
    divisors = [read_numbers(adata.obs, name) for name in names]
    kept_the_counts = "counts_layer" in entry and "log1p" in adata.uns and "lag" not in adata.layers
    if kept_the_counts and "lag_size_factor" not in adata.obs.columns and not names:
        is_dense = isinstance(adata.X, np.ndarray)
        divisors = [read_numbers(adata.obs, "lag_depth"), np.ones(adata.n_obs)] if is_dense else []
    return [each for each in divisors if each is not None and np.isfinite(each).all()]


@dataclass(frozen=True)
class SparseFormTask:
    """What a pickled Dask array of the sparse form applies to each chunk."""

    function: SparseForm
    dtype: type[np.floating]
    multiplier: float


def chunk_of_sparse_form(chunk: InMemory, task: SparseFormTask) -> InMemory:
    entries = sparse.coo_matrix(chunk, dtype=float, copy=True)
    entries.sum_duplicates()
    entries.data = task.function.forward(entries.data * task.multiplier, entries.col)
    entries = entries.astype(task.dtype)
    return entries.toarray() if isinstance(chunk, np.ndarray) else type(chunk)(entries)
