"""The marker test of a model's counts, as scanpy's record."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special, stats

from .._checks.messages import listing, require_key, warn
from .._model.fit.prior import fit
from .._model.genes import markers
from .._model.genes.groups import group_totals
from .._model.observations import Observations
from .._model.types import Floats, Ints, Mask
from .fitted.model import LatentModel

Correction = Literal["benjamini-hochberg", "bonferroni"]

# The statistic of n samples is at most the root of n - 1, and thousands of tests need about 4.
_HANDFUL = 17
_FIELDS = {
    "names": "O",
    "scores": "float32",
    "logfoldchanges": "float32",
    "pvals": "float64",
    "pvals_adj": "float64",
}


@dataclass(frozen=True)
class Comparisons:
    """Which groups are tested against which."""

    levels: list[str]
    #: Each cell's level; -1 for a cell without a label.
    group: Ints
    tested: list[str]
    reference: str

    def sides(self, name: str) -> tuple[Mask, Mask]:
        """Give the levels that make up a group, and those of its reference."""
        inside = np.equal(self.levels, name)
        return inside, ~inside if self.reference == "rest" else np.equal(
            self.levels, self.reference
        )

    def sizes(self, among: Mask | bool = True) -> Ints:
        return np.bincount(self.group[(self.group >= 0) & among], minlength=len(self.levels))


def choose_comparisons(
    labels: pd.Categorical, groups: str | Iterable[str], reference: str, where: str
) -> Comparisons:
    levels = list(labels.categories)
    if isinstance(groups, str):
        chosen = levels if groups == "all" else [groups]
    else:
        chosen = list(dict.fromkeys(map(str, groups)))
    for name in chosen:
        require_key(name, levels, where, "groups")
    if reference != "rest":
        require_key(reference, levels, where, "reference")
        chosen = [name for name in chosen if name != reference]
    if not chosen or len(levels) < 2:
        msg = (
            f"There is nothing to compare in {where}. Name a group that differs from the reference."
        )
        raise ValueError(msg)
    return Comparisons(levels, labels.codes.astype(np.int64), chosen, reference)


def rank_markers(
    model: LatentModel,
    plan: Comparisons,
    *,
    n_genes: int | None,
    pts: bool,
    correction: Correction,
    by_size: bool,
) -> dict[str, Any]:
    """Give scanpy's fields, all but `params`. With `by_size`, the sign of a score does not rank."""
    n_levels, group = len(plan.levels), np.maximum(plan.group, 0)
    offset = np.where(plan.group >= 0, model.checked.depth / model.options.shown.target_sum, 0)
    _require_enough_cells(plan, plan.sizes(offset > 0))
    data, exposure = (
        Observations(model.checked.counts, offset, quantum=model.checked.quantum),
        np.bincount(group, offset, n_levels),
    )
    if model.is_fitted_to_its_cells and plan.group.min() >= 0:
        prior = model.prior.parameters
    else:
        prior = fit(data, hyperprior=model.options.hyperprior)
    sums = markers.group_sums(data, group, n_levels, prior)
    totals, detected = group_totals(data.counts, plan.group, n_levels)

    tables = {}
    for name in plan.tested:
        inside, outside = plan.sides(name)
        pair = (totals[inside].sum(axis=0), totals[outside].sum(axis=0))
        score = markers.score(sums[:, inside].sum(axis=1), sums[:, outside].sum(axis=1))
        change = markers.log2_fold_change(pair, (exposure[inside].sum(), exposure[outside].sum()))
        table = _table(model.genes, np.where(sum(pair) > 0, score, 0), change, correction)
        key = np.abs if by_size else None
        tables[name] = table.sort_values("scores", ascending=False, kind="stable", key=key)[
            :n_genes
        ]
    record: dict[str, Any] = {}
    for field, dtype in _FIELDS.items():
        columns = [table[field].to_numpy(dtype) for table in tables.values()]
        record[field] = np.rec.fromarrays(columns, dtype=[(name, dtype) for name in tables])
    return record | (_detection(plan, detected, model.genes) if pts else {})


def _require_enough_cells(plan: Comparisons, sizes: Ints) -> None:
    pairs = {name: [sizes[side].sum() for side in plan.sides(name)] for name in plan.tested}
    if small := [name for name, pair in pairs.items() if min(pair) < 2]:
        msg = (
            f"Cannot test {listing(small)}: a group and its reference each need two cells with "
            "counts. Choose others with groups=[...] and reference=."
        )
        raise ValueError(msg)
    if (fewest := min(map(sum, pairs.values()))) < _HANDFUL:
        warn(
            f"With {fewest} samples this test can find nothing: its scores cannot exceed "
            f"{(fewest - 1) ** 0.5:.1f}. For bulk or pseudobulk samples, use a tool such as "
            f"PyDESeq2 or edgeR."
        )


def _table(names: pd.Index, score: Floats, change: Floats, correction: Correction) -> pd.DataFrame:
    pvals = 2 * special.ndtr(-np.abs(score))
    if correction == "bonferroni":
        adjusted = np.minimum(pvals * pvals.size, 1)
    else:
        adjusted = stats.false_discovery_control(pvals)
    return pd.DataFrame(dict(zip(_FIELDS, (names, score, change, pvals, adjusted), strict=True)))


def _detection(plan: Comparisons, detected: Floats, genes: pd.Index) -> dict[str, pd.DataFrame]:
    names = plan.tested if plan.reference == "rest" else [*plan.tested, plan.reference]
    if slashed := [name for name in names if "/" in name]:
        warn(
            'pts has a column for each group, and anndata cannot save a column with "/" in its '
            f"name ({listing(slashed)}). Before saving, rename the groups and test again, or omit "
            "pts."
        )
    shown, sizes = [plan.levels.index(name) for name in names], plan.sizes()
    shares = {"pts": detected[shown] / sizes[shown, None]}
    if plan.reference == "rest":
        others = detected.sum(axis=0) - detected[shown]
        shares["pts_rest"] = others / (sizes.sum() - sizes[shown, None])
    return {key: pd.DataFrame(share.T, genes, names) for key, share in shares.items()}
