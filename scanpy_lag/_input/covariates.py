"""Turn columns of obs into the design of the prior mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import RefusalError, WrongTypeError, listing, some_cells
from .._model.design import Design
from .._model.types import Floats, Ints
from .source import obs_column

# SD of the Gaussian prior on effects, in natural logs per level or per SD of a numeric column.
# It leaves measured effects alone and keeps a gene that is absent from one level finite.
_EFFECT_SD = 3.0
_UNNAMED_BATCH = "(no label)"
_COLLINEAR = 1e-8  # share of a column's variance that the others leave unexplained


@dataclass(frozen=True)
class Covariate:
    """One column of obs, as the training cells had it."""

    name: str
    #: Empty for a numeric column. The first level is the baseline and has no coefficient.
    levels: tuple[str, ...]
    #: The share of cells in each level after the first, or the numeric column's mean.
    centre: tuple[float, ...]
    #: The numeric column's SD.
    scale: float = 1.0

    @property
    def terms(self) -> list[str]:
        return (
            [f"{self.name}[{level}]" for level in self.levels[1:]] if self.levels else [self.name]
        )

    def to_dict(self) -> dict[str, Any]:
        levels = {"levels": list(self.levels)} if self.levels else {}
        return {"name": self.name, **levels, "centre": list(self.centre), "scale": self.scale}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        levels = tuple(map(str, stored.get("levels", ())))
        return cls(
            str(stored["name"]), levels, tuple(map(float, stored["centre"])), float(stored["scale"])
        )


Covariates = tuple[Covariate, ...]


def as_names(covariates: str | Sequence[str] | None) -> list[str]:
    return (
        []
        if covariates is None
        else [covariates]
        if isinstance(covariates, str)
        else list(covariates)
    )


def read_labels(adata: AnnData, key: str, argument: str) -> pd.Categorical:
    """Read a column as the categories that occur in it, named by text."""
    labels = pd.Categorical(obs_column(adata, key, argument)).remove_unused_categories()
    return labels.rename_categories(str)


def read_complete_labels(adata: AnnData, key: str, argument: str) -> pd.Categorical:
    labels = read_labels(adata, key, argument)
    _require_complete(labels.codes < 0, adata, key)
    return labels


def read_batches(
    adata: AnnData | None, key: str, *, optional: bool = False
) -> tuple[tuple[str, ...], Ints]:
    """Give the batches' names, and each cell's. Without an `optional` column, all are one."""
    if adata is None:
        msg = "Batches are a column of obs, so they need an AnnData. Wrap the matrix in one."
        raise WrongTypeError(msg)
    if optional and key not in adata.obs.columns:
        return (_UNNAMED_BATCH,), np.zeros(adata.n_obs, np.int64)
    labels = read_complete_labels(adata, key, "batch_key")
    return tuple(labels.categories), labels.codes.astype(np.int64)


def learn_covariate(
    adata: AnnData, name: str, argument: str, *, as_labels: bool = False
) -> Covariate:
    if as_labels or obs_column(adata, name, argument).dtype.kind not in "iuf":
        labels = read_complete_labels(adata, name, argument)
        shares = np.bincount(labels.codes) / len(labels)
        return Covariate(name, tuple(labels.categories), tuple(shares[1:].tolist()))
    values = _read_numbers(adata, name)
    return Covariate(
        name, (), (float(values.mean()),), float(values.std()) if np.ptp(values) else 0.0
    )


def learn_covariates(adata: AnnData, names: Sequence[str]) -> Covariates:
    """Describe the named columns, and refuse those whose effects cannot be told apart."""
    covariates = tuple(learn_covariate(adata, name, "covariates") for name in names)
    for each in covariates:
        if len(each.levels) == 1 or each.scale == 0:
            msg = (
                f'Covariate "{each.name}" is the same for all cells, so it is collinear with the '
                "intercept. Leave it out."
            )
            raise RefusalError(msg)
        if len(each.levels) > adata.n_obs / 2 + 1:
            msg = (
                f'Covariate "{each.name}" has {len(each.levels):,} levels for {adata.n_obs:,} '
                "cells. If it holds numbers, convert it with pandas.to_numeric; otherwise leave "
                "it out."
            )
            raise RefusalError(msg)
    if len(covariates) > 1:
        _require_independent(covariates, encode(adata, covariates)[0])
    return covariates


def encode(adata: AnnData | None, covariates: Covariates) -> tuple[Design, Ints | None]:
    """Give the design, and each cell's pattern in it. Numeric columns are centred."""
    if adata is None or not covariates:
        return Design.intercept(), None
    raw = pd.DataFrame(
        {
            k: _read_codes(adata, each) if each.levels else _read_numbers(adata, each.name)
            for k, each in enumerate(covariates)
        }
    )
    pattern = raw.groupby(list(raw.columns)).ngroup().to_numpy()
    distinct = raw.to_numpy(float)[np.unique(pattern, return_index=True)[1]]
    size = 1 + sum(len(each.terms) for each in covariates)
    centre, penalty = np.eye(1, size)[0], np.zeros((size, size))
    columns = np.zeros((len(distinct), 1 + len(covariates)), np.int64)
    values = np.ones(columns.shape)
    first = 1
    for k, each in enumerate(covariates):
        span = slice(first, first + len(each.terms))
        if each.levels:
            code = distinct[:, k].astype(np.int64)
            columns[:, k + 1], values[:, k + 1] = np.where(code > 0, first + code - 1, 0), code > 0
            centre[span] = each.centre
            # Penalise the spread of all levels, so that the choice of baseline does not matter.
            penalty[span, span] = np.eye(len(each.terms)) - 1 / len(each.levels)
        else:
            columns[:, k + 1], values[:, k + 1] = (
                first,
                (distinct[:, k] - each.centre[0]) / each.scale,
            )
            penalty[span, span] = 1
        first = span.stop
    return Design(columns, values, centre, penalty / _EFFECT_SD**2), pattern


def term_scales(covariates: Covariates) -> Floats:
    """Divide by these to turn coefficients per SD of a numeric column into ones per unit."""
    return np.array([each.scale for each in covariates for _ in each.terms])


def _require_complete(missing: np.ndarray, adata: AnnData, name: str) -> None:
    if missing.any():
        msg = (
            f'adata.obs["{name}"] is missing or not finite for '
            f"{some_cells(missing, adata.obs_names)}. Fill in the values, or drop those cells."
        )
        raise RefusalError(msg)


def _read_numbers(adata: AnnData, name: str) -> Floats:
    given = obs_column(adata, name, "covariates")
    if given.dtype.kind not in "iuf":
        msg = (
            f'adata.obs["{name}"] was numeric when the prior was fitted. Convert it with '
            "pandas.to_numeric."
        )
        raise RefusalError(msg)
    values = given.to_numpy(dtype=np.float64, na_value=np.nan)
    _require_complete(~np.isfinite(values), adata, name)
    return values


def _read_codes(adata: AnnData, covariate: Covariate) -> Ints:
    labels = read_complete_labels(adata, covariate.name, "covariates")
    codes = pd.Index(covariate.levels).get_indexer(labels.categories)
    if (codes < 0).any():
        msg = (
            f'adata.obs["{covariate.name}"] has levels unseen in the prior: '
            f"{listing(labels.categories[codes < 0])}. It knows {listing(covariate.levels, 12)}. "
            "Rename them, drop those cells, or fit a prior that includes them."
        )
        raise RefusalError(msg)
    return codes[labels.codes]


def _require_independent(covariates: Covariates, design: Design) -> None:
    matrix = design.matrix(np.arange(design.n_patterns))
    gram = (matrix.T @ matrix).toarray()
    gram /= np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    stop = 1
    for k, each in enumerate(covariates):
        stop += len(each.terms)
        if np.linalg.eigvalsh(gram[:stop, :stop])[0] < _COLLINEAR:
            earlier = listing((other.name for other in covariates[:k]), k)
            msg = (
                f'Covariate "{each.name}" is collinear with {earlier}: their effects cannot be '
                "told apart. Leave one out; of nested columns, keep the finer."
            )
            raise RefusalError(msg)
