"""Turn columns of obs into the design matrix of the prior mean.

`learn_covariates` describes the columns as the cells of a fit have them: their levels, or their
mean and SD. `encode` applies that description to the same cells or to new ones, so that a stored
prior's coefficients mean the same for both.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._messages import RefusalError, WrongTypeError, listing, some_cells
from .._model.design import Design
from .._model.types import Floats, Ints, Mask
from .levels import check_levels
from .source import obs_column

#: The name of the one batch of cells that have no column of batches.
_UNNAMED_BATCH = "(no label)"
#: Columns are collinear if the others leave less than this share of one's variance unexplained.
_COLLINEAR = 1e-8
#: Integers may be labels if they have at most this many values: in any case, if they are nearly
#: consecutive, and if they also start at 0 or 1. The ages of a dozen donors are none of these.
_FEW_INTEGERS, _FEW_CONSECUTIVE_INTEGERS, _FEW_INTEGERS_FROM_ONE = 6, 12, 30
#: scanpy and Seurat begin the names of the columns in which they count genes or molecules so.
_NAMES_OF_COUNTS = ("n_", "total_counts", "nCount_", "nFeature_")


@dataclass(frozen=True)
class Covariate:
    """One column of obs, as it was in the cells that the prior was fitted to.

    A pickled prior may hold this class, so its fields must keep their names.
    """

    name: str
    #: Empty for a numeric column. The first level is the baseline and has no coefficient.
    levels: tuple[str, ...]
    #: The share of cells in each level after the first, or the numeric column's mean.
    centre: tuple[float, ...]
    #: The numeric column's SD.
    scale: float = 1.0

    @property
    def terms(self) -> list[str]:
        """The names of the columns that this covariate adds to the design matrix."""
        if not self.levels:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

    def to_dict(self) -> dict[str, Any]:
        levels = {"levels": list(self.levels)} if self.levels else {}
        return {"name": self.name, **levels, "centre": list(self.centre), "scale": self.scale}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        return cls(
            name=str(stored["name"]),
            levels=tuple(map(str, stored.get("levels", ()))),
            centre=tuple(map(float, stored["centre"])),
            scale=float(stored["scale"]),
        )


Covariates = tuple[Covariate, ...]


def as_names(names: str | Sequence[str] | None) -> list[str]:
    """Give a list for an argument that takes one name, several, or None."""
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    return list(names)


def read_labels(obs: pd.DataFrame, key: str, argument: str) -> pd.Categorical:
    """Read a column of obs as the categories that occur in it, with their names as strings."""
    labels = pd.Categorical(obs_column(obs, key, argument)).remove_unused_categories()
    return labels.rename_categories(str)


def read_complete_labels(obs: pd.DataFrame, key: str, argument: str) -> pd.Categorical:
    """Read labels as `read_labels` does, and refuse a column in which any is missing."""
    labels = read_labels(obs, key, argument)
    _require_complete(labels.codes < 0, obs, key)
    return labels


def read_batches(
    obs: pd.DataFrame | None, key: str, *, optional: bool = False
) -> tuple[tuple[str, ...], Ints]:
    """Give the names of the batches, and each cell's position among those names.

    If the column is `optional` and absent, all cells are one batch.
    """
    if obs is None:
        msg = "Batches are a column of obs, so they need an AnnData. Wrap the matrix in one."
        raise WrongTypeError(msg)
    if optional and key not in obs.columns:
        return (_UNNAMED_BATCH,), np.zeros(len(obs.index), np.int64)
    labels = read_complete_labels(obs, key, "batch_key")
    return tuple(labels.categories), labels.codes.astype(np.int64)


def learn_covariate(
    obs: pd.DataFrame, name: str, argument: str, *, as_labels: bool = False
) -> Covariate:
    """Describe one column of obs. With `as_labels`, numbers are taken for categories."""
    if as_labels or obs_column(obs, name, argument).dtype.kind not in "iuf":
        labels = read_complete_labels(obs, name, argument)
        check_levels(name, len(labels.categories), len(labels))
        shares = np.bincount(labels.codes) / len(labels)
        return Covariate(name, levels=tuple(labels.categories), centre=tuple(shares[1:].tolist()))
    values = _read_numbers(obs, name)
    std = float(values.std()) if np.ptp(values) else 0.0  # exactly 0 for a constant column
    return Covariate(name, levels=(), centre=(float(values.mean()),), scale=std)


def learn_covariates(obs: pd.DataFrame, names: Sequence[str]) -> Covariates:
    """Describe the named columns, and refuse those whose effects cannot be told apart."""
    covariates = tuple(learn_covariate(obs, name, "covariates") for name in names)
    for covariate in covariates:
        _require_estimable(covariate, len(obs.index))
    if len(covariates) > 1:
        design, _ = encode(obs, covariates)
        _require_independent(covariates, design)
    return covariates


def refuse_numbered_labels(values: pd.Series) -> None:
    """Refuse a covariate whose integers may be labels, as runs 1, 2, 3 are, or else amounts.

    `values` has an entry for each cell or library that is fitted. Floats are amounts.
    """
    name = str(values.name)
    if values.dtype.kind not in "iu" or name.startswith(_NAMES_OF_COUNTS):
        return
    distinct = np.sort(values.unique().astype(float))
    most = _FEW_INTEGERS
    if np.ptp(distinct) < 1.5 * distinct.size:
        most = _FEW_INTEGERS_FROM_ONE if distinct[0] <= 1 else _FEW_CONSECUTIVE_INTEGERS
    elif distinct.size > values.size / 2 + 1:  # labels are shared, and the ages of donors are not
        return
    # With two values, a slope and two labels are the same model.
    if 2 < distinct.size <= most:
        column = f'adata.obs["{name}"]'
        msg = (
            f'Covariate "{name}" has only {distinct.size} values, all whole numbers from '
            f"{distinct[0]:.0f} to {distinct[-1]:.0f}, which may be labels or amounts. For labels, "
            f'such as runs, set {column} = {column}.astype("category"). For an amount with a '
            "slope, such as a dose, make it a float column, which must have no missing values."
        )
        raise RefusalError(msg)


def encode(obs: pd.DataFrame | None, covariates: Covariates) -> tuple[Design, Ints | None]:
    """Give the distinct rows of the design matrix, and the position of each cell's row among them.

    The positions are None if there are no covariates. Numeric columns are standardised.
    """
    if obs is None or not covariates:
        return Design.intercept(), None
    table = pd.DataFrame({k: _read_column(obs, each) for k, each in enumerate(covariates)})
    pattern = table.groupby(list(table.columns)).ngroup().to_numpy()
    _, first_cells = np.unique(pattern, return_index=True)
    return _design_of(table.to_numpy(float)[first_cells], covariates), pattern


def term_scales(covariates: Covariates) -> Floats:
    """Give the numbers by which coefficients per SD are divided to give coefficients per unit."""
    return np.array([each.scale for each in covariates for _ in each.terms])


def _design_of(patterns: Floats, covariates: Covariates) -> Design:
    """Build the design from distinct rows, which hold a level's code or a number per covariate."""
    n_terms = 1 + sum(len(covariate.terms) for covariate in covariates)
    centre, level_columns = np.zeros(n_terms), []
    centre[0] = 1
    # Slot 0 is the intercept. Every covariate has one more slot, which names a term and its value.
    columns = np.zeros((len(patterns), 1 + len(covariates)), np.int64)
    values = np.ones(columns.shape)
    first_term = 1
    for slot, covariate in enumerate(covariates, start=1):
        terms = slice(first_term, first_term + len(covariate.terms))
        if covariate.levels:
            code = patterns[:, slot - 1].astype(np.int64)
            is_baseline = code == 0
            columns[:, slot] = np.where(is_baseline, 0, first_term + code - 1)
            values[:, slot] = np.where(is_baseline, 0.0, 1.0)
            centre[terms] = covariate.centre
            level_columns.append(terms)
        else:
            columns[:, slot] = first_term
            values[:, slot] = (patterns[:, slot - 1] - covariate.centre[0]) / covariate.scale
        first_term = terms.stop
    return Design(columns, values, centre, tuple(level_columns))


def _require_estimable(covariate: Covariate, n_cells: int) -> None:
    """Refuse a column that is constant, or that has nearly as many levels as there are cells."""
    if len(covariate.levels) == 1 or covariate.scale == 0:
        msg = (
            f'Covariate "{covariate.name}" is the same for all cells, so it is collinear with the '
            "intercept. Leave it out."
        )
        raise RefusalError(msg)
    if len(covariate.levels) > n_cells / 2 + 1:
        msg = (
            f'Covariate "{covariate.name}" has {len(covariate.levels):,} levels for {n_cells:,} '
            "cells. If it holds numbers, convert it with pandas.to_numeric; otherwise leave it out."
        )
        raise RefusalError(msg)


def _read_column(obs: pd.DataFrame, covariate: Covariate) -> Floats | Ints:
    if covariate.levels:
        return _read_codes(obs, covariate)
    return _read_numbers(obs, covariate.name)


def _require_complete(missing: Mask, obs: pd.DataFrame, name: str) -> None:
    if missing.any():
        msg = (
            f'adata.obs["{name}"] is missing or not finite for '
            f"{some_cells(missing, obs.index)}. Fill in the values, or drop those cells."
        )
        raise RefusalError(msg)


def _read_numbers(obs: pd.DataFrame, name: str) -> Floats:
    series = obs_column(obs, name, "covariates")
    if series.dtype.kind not in "iuf":
        msg = (
            f'adata.obs["{name}"] was numeric when the prior was fitted. Convert it with '
            "pandas.to_numeric."
        )
        raise RefusalError(msg)
    values = series.to_numpy(dtype=np.float64, na_value=np.nan)
    _require_complete(~np.isfinite(values), obs, name)
    return values


def _read_codes(obs: pd.DataFrame, covariate: Covariate) -> Ints:
    """Give each cell's position among the covariate's levels, and refuse a level that it lacks."""
    labels = read_complete_labels(obs, covariate.name, "covariates")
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
    """Refuse the first covariate whose terms are collinear with those of the earlier ones."""
    n_terms = 1
    for k, each in enumerate(covariates):
        n_terms += len(each.terms)
        if design.independence(n_terms) < _COLLINEAR:
            earlier = listing((other.name for other in covariates[:k]), k)
            msg = (
                f'Covariate "{each.name}" is collinear with {earlier}: their effects cannot be '
                "told apart. Leave one out. If one subdivides the other, as samples do donors, "
                "keep the one with more levels."
            )
            raise RefusalError(msg)
