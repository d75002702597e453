"""Account for X as scanpy's steps made it from the counts, or give up.

On a sample, each gene must be a rising linear function of its log-normalised counts: within each
batch after `combat`, and together with the covariates after `regress_out`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import optimize

from .._analysis.counts.find_counts import FoundCounts
from .._input.source import column
from .._matrix.block_matrix import shared_rows
from .._matrix.open import open_matrix
from .._model.types import Floats, Ints, Mask
from .._store.formats.corrections import SIZE_FACTOR, Correction, read_corrections
from .fallback import NotApplicableError

# Two samples: many cells in some genes, and some cells in all genes.
_MANY_CELLS, _SOME_GENES, _SOME_CELLS = 2048, 400, 100
_TELLING_GENES = 10  # the best detected, on which the target of the normalisation is found
_LOG_TARGETS = np.arange(-8.0, 17.0, 2.0)  # of the median cell's value for a count of 1
_TOLERANCE = 5e-3  # on values of order 1


class Removed(NamedTuple):
    """The columns of obs whose effect has been taken out of X."""

    labels: list[str]
    numbers: list[str]


@dataclass(frozen=True)
class _Sample:
    rows: Ints
    genes: Ints
    values: Floats
    counts: Floats


def require_uncorrected(adata: AnnData, found: FoundCounts) -> None:
    """Raise unless X is the counts, at most normalised, logged and scaled."""
    explain_x(adata, found, np.arange(adata.n_vars), corrections=[])


def explain_x(
    adata: AnnData, found: FoundCounts, genes: Ints, corrections: list[Correction] | None = None
) -> Removed:
    """Say which covariates have been removed from these genes of X. Raise if more was done."""
    if found.source.layer is None and not found.source.is_raw:
        return Removed([], [])
    corrections = read_corrections(adata) if corrections is None else corrections
    samples = list(_samples(adata, found, genes))
    for first in range(len(corrections), -1, -1):  # X may have been reset since the first ones
        removed = _removed(adata, corrections[first:])
        rescaled = any(each.step == "combat" for each in corrections[first:])
        for divisor in _divisors(adata, found):
            if _explains(adata, samples, divisor, removed, any_slopes=rescaled):
                return removed
    msg = "X has been changed in a way that the counts cannot follow"
    raise NotApplicableError(msg)


def _samples(adata: AnnData, found: FoundCounts, genes: Ints) -> Iterator[_Sample]:
    matrix, counts = open_matrix(adata.X, "adata.X"), found.model.checked.reads
    some = genes[:: -(-genes.size // _SOME_GENES)]
    for n_rows, chosen in ((_MANY_CELLS, some), (_SOME_CELLS, genes))[
        : 1 + (some.size < genes.size)
    ]:
        rows = shared_rows(n_rows, matrix, counts)
        values, kept = (each.select(chosen).take(rows).toarray() for each in (matrix, counts))
        yield _Sample(rows, chosen, values, kept)


def _removed(adata: AnnData, corrections: list[Correction]) -> Removed:
    is_label = {
        key: each.step == "combat" or isinstance(adata.obs[key].dtype, pd.CategoricalDtype)
        for each in corrections
        for key in each.keys
    }
    return Removed(*([key for key in is_label if is_label[key] == kind] for kind in (True, False)))


def _divisors(adata: AnnData, found: FoundCounts) -> Iterator[Floats]:
    """Give what the rows may have been divided by, up to one factor."""
    if SIZE_FACTOR in adata.obs.columns:
        yield column(adata.obs, SIZE_FACTOR).to_numpy(float)
    checked = found.model.checked
    if checked.size_factor is not None:
        yield checked.size_factor
    yield from (checked.library_size, np.ones(adata.n_obs))


def _explains(
    adata: AnnData, samples: list[_Sample], divisor: Floats, removed: Removed, *, any_slopes: bool
) -> bool:
    if not (np.isfinite(divisor).all() and all(np.isfinite(s.values).all() for s in samples)):
        return False
    divisor = np.where(divisor > 0, divisor, 1) / np.median(divisor[divisor > 0])
    target = None
    for sample in samples:
        size = np.abs(sample.values)
        unclipped = size < size.max() * (1 - 1e-6)
        if unclipped[sample.counts > 0].mean() < 0.5:
            return False
        model = _LinearModel(adata.obs.iloc[sample.rows], removed)
        rates = sample.counts / divisor[sample.rows, None]
        target = target or _best_target(model, sample.values, rates, unclipped)
        residual, slope = model.fit(sample.values, np.log1p(target * rates), unclipped)
        if np.abs(residual).max() > _TOLERANCE * max(1.0, size.max() / 10) or (slope <= 0).any():
            return False
        if not (any_slopes or _is_scanpys_scaling(adata, sample, slope)):
            return False
    return True


class _LinearModel:
    """Each gene on its own logs and the numeric covariates, within each combination of labels."""

    def __init__(self, obs: pd.DataFrame, removed: Removed) -> None:
        numbers = obs[removed.numbers].to_numpy(float)
        numbers = (numbers - numbers.mean(axis=0)) / np.maximum(numbers.std(axis=0), 1e-300)
        self.design = np.column_stack([np.ones(len(obs)), numbers])
        self.groups = [np.arange(len(obs))]
        if removed.labels:
            self.groups = list(obs.groupby(removed.labels, observed=True).indices.values())

    def fit(self, values: Floats, logs: Floats, used: Mask) -> tuple[Floats, Floats]:
        """Give the residuals, and each group's slopes: NaN where its logs do not vary."""
        residual, slopes = np.zeros(values.shape), []
        for rows in self.groups:
            design, weight = self.design[rows], used[rows].astype(float)
            pairs = (design[:, :, None] * design[:, None]).reshape(rows.size, -1)
            gram = (weight.T @ pairs).reshape(-1, design.shape[1], design.shape[1])
            inverse = np.linalg.inv(gram + 1e-9 * np.eye(design.shape[1]))
            y, x = (
                weight
                * (each - design @ np.einsum("gij,jg->ig", inverse, design.T @ (weight * each)))
                for each in (values[rows], logs[rows])
            )
            spread = (x * x).sum(axis=0)
            varies = spread > 1e-6 * (weight * logs[rows] ** 2).sum(axis=0) + 1e-30
            slope = np.divide((x * y).sum(axis=0), spread, out=np.zeros(varies.size), where=varies)
            residual[rows] = y - slope * x
            slopes.append(np.where(varies, slope, np.nan))
        return residual, np.array(slopes)


def _best_target(model: _LinearModel, values: Floats, rates: Floats, used: Mask) -> float:
    genes = np.argsort(-(rates > 0).sum(axis=0))[:_TELLING_GENES]
    values, rates, used = values[:, genes], rates[:, genes], used[:, genes]

    def misfit(log_target: float) -> float:
        return float((model.fit(values, np.log1p(np.exp(log_target) * rates), used)[0] ** 2).sum())

    start = min(_LOG_TARGETS, key=misfit)
    if start == _LOG_TARGETS[0]:
        return 1e-12  # not logged at all
    best = optimize.minimize_scalar(misfit, bounds=(start - 2, start + 2), options={"xatol": 1e-5})
    return float(np.exp(best.x))


def _is_scanpys_scaling(adata: AnnData, sample: _Sample, slope: Floats) -> bool:
    """Genes may all be on one scale, or each at unit variance. Any other weights are the user's."""
    for scale in (
        1.0,
        *([adata.var["std"].to_numpy()[sample.genes]] if "std" in adata.var else []),
    ):
        scaled = (slope * scale)[np.isfinite(slope)]
        if not scaled.size or np.ptp(scaled) < 0.02 * np.median(scaled):
            return True
    spread = sample.values[:, (sample.counts > 0).mean(axis=0) > 0.1].std(axis=0)
    return bool(spread.size and np.mean(np.abs(spread - 1) < 3 / np.sqrt(len(sample.rows))) > 0.8)
