"""Which groups are tested against which, and what a test gives for one such pair."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._input.labels import find_level, find_levels
from ..._messages import RefusalError
from ..._model.types import Floats, Ints, Mask


class Outcome(NamedTuple):
    """The result of testing one group against its reference, with one entry for each gene."""

    #: The signed normal score of the two-sided p-value.
    score: Floats
    log2_fold_change: Floats


@dataclass(frozen=True)
class Comparisons:
    """The groups of the cells, which of them are tested, and against what."""

    #: The names of all groups.
    levels: list[str]
    #: Each cell's index in `levels`. Cells without a label have -1 if they are left out, and
    #: `len(levels)` if they count as a part of the rest.
    group: Ints
    tested: list[str]
    #: The name of a group, or None for the rest: all groups but the tested one.
    reference: str | None

    @property
    def n_groups(self) -> int:
        return max(len(self.levels), int(self.group.max()) + 1)

    def sides(self, name: str) -> tuple[Mask, Mask]:
        """Give two masks of the groups: the tested one, and those that make up its reference."""
        levels = np.arange(self.n_groups)
        inside = levels == self.levels.index(name)
        if self.reference is None:
            return inside, ~inside
        return inside, levels == self.levels.index(self.reference)

    def side_of_group(self, name: str) -> Ints:
        """Give 1 for the tested group, 0 for those of its reference, and -1 for the others."""
        return np.select(self.sides(name), [1, 0], -1)

    def sizes(self, among: Mask | bool = True) -> Ints:
        """Count the cells of each group, or only those that the mask `among` selects."""
        return np.bincount(self.group[(self.group >= 0) & among], minlength=self.n_groups)

    def most_rows(self, among: Mask) -> int:
        """Count the cells of the largest comparison, among those that the mask selects."""
        sizes = self.sizes(among)
        return max(int(sizes[self.side_of_group(name) >= 0].sum()) for name in self.tested)


def choose_comparisons(
    labels: pd.Categorical,
    groups: str | Iterable[str],
    reference: str | None,
    where: str,
    *,
    with_unlabelled: bool,
) -> Comparisons:
    """Check the arguments `groups` and `reference` against the cells' labels.

    `where` names the column in messages. With `with_unlabelled`, cells without a label are a part
    of the rest, as in scanpy.
    """
    levels, group = list(labels.categories), labels.codes.astype(np.int64)
    is_all = isinstance(groups, str) and groups == "all"
    chosen = levels if is_all else find_levels(groups, levels, where, "groups")
    if reference is not None:
        reference = find_level(reference, levels, where, "reference")
        chosen = [name for name in chosen if name != reference]
    elif with_unlabelled:
        group[group < 0] = len(levels)
    if not chosen or group.max() < 1:
        msg = (
            f"There is nothing to compare in {where}. Name a group that differs from the reference."
        )
        raise RefusalError(msg)
    return Comparisons(levels, group, chosen, reference)
