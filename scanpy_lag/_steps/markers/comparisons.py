"""Which groups are tested against which, and what a test gives for one such pair."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._messages import RefusalError, require_key
from ..._model.types import Floats, Ints, Mask


class Outcome(NamedTuple):
    """One entry for each gene."""

    #: The signed normal score of the two-sided p-value.
    score: Floats
    log2_fold_change: Floats


@dataclass(frozen=True)
class Comparisons:
    levels: list[str]
    #: Each cell's level. Cells without a label have one more, or -1 if they are left out.
    group: Ints
    tested: list[str]
    reference: str

    @property
    def n_groups(self) -> int:
        return max(len(self.levels), int(self.group.max()) + 1)

    def sides(self, name: str) -> tuple[Mask, Mask]:
        """Give the levels that make up a group, and those of its reference."""
        levels = np.arange(self.n_groups)
        inside = levels == self.levels.index(name)
        if self.reference == "rest":
            return inside, ~inside
        return inside, levels == self.levels.index(self.reference)

    def sizes(self, among: Mask | bool = True) -> Ints:
        return np.bincount(self.group[(self.group >= 0) & among], minlength=self.n_groups)


def choose_comparisons(
    labels: pd.Categorical,
    groups: str | Iterable[str],
    reference: str,
    where: str,
    *,
    with_unlabelled: bool,
) -> Comparisons:
    levels, group = list(labels.categories), labels.codes.astype(np.int64)
    if isinstance(groups, str):
        chosen = levels if groups == "all" else [groups]
    else:
        chosen = list(dict.fromkeys(map(str, groups)))
    for name in chosen:
        require_key(name, levels, where, "groups")
    if reference != "rest":
        require_key(reference, levels, where, "reference")
        chosen = [name for name in chosen if name != reference]
    elif with_unlabelled:
        group[group < 0] = len(levels)
    if not chosen or group.max() < 1:
        msg = (
            f"There is nothing to compare in {where}. Name a group that differs from the reference."
        )
        raise RefusalError(msg)
    return Comparisons(levels, group, chosen, reference)
