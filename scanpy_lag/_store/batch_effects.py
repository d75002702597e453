"""The batch effects that a prior holds, and the two forms in which they are stored.

A prior's CSV file holds named columns with a row for each gene. An AnnData holds two arrays: the
effects, which users read, and `model`, which only the mapping of a new batch and PCA need.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._model.batches.effects import UNKNOWN, FittedEffects
from .._model.types import Floats, Ints
from .factor_prior import numbered, stacked


@dataclass(frozen=True)
class BatchEffects(FittedEffects):
    """Fitted effects with the names of their batches. A pickled prior may hold these fields."""

    #: The column of obs that holds the batches.
    key: str
    #: The batches, in the order of the columns of `effects`.
    names: tuple[str, ...]

    def select(self, genes: Ints) -> Self:
        """Keep the genes at these rows. Row -1 gives a new gene, without effects or known rates."""
        known = genes >= 0
        return replace(
            self,
            effects=self.effects[genes] * known[:, None],
            states=np.where(known[:, None], self.states[genes], UNKNOWN),
            weight=np.where(known, self.weight[genes], 1),
        )

    def shifted(self, shift: float) -> Self:
        """Add `shift` to the known log rates, as a change of `target_sum` requires."""
        return replace(self, states=np.where(self.states > UNKNOWN, self.states + shift, UNKNOWN))

    def constants(self) -> dict[str, Any]:
        """Give the entries that do not have a row for each gene."""
        return {"key": self.key, "names": list(self.names), "n_states": self.states.shape[1]}

    def columns(self) -> dict[str, Floats]:
        """Give the columns for a prior's CSV file, by name."""
        return {
            **numbered("batch", self.effects),
            "batch_weight": self.weight,
            **numbered("state", self.states),
        }

    @classmethod
    def from_columns(cls, column: Callable[[str], Floats], constants: Mapping[str, Any]) -> Self:
        """Read what `columns` and `constants` wrote. `column` looks up one column by name."""
        names, weight = tuple(map(str, constants["names"])), column("batch_weight")
        effects = stacked(column, "batch", len(names), weight.size)
        states = stacked(column, "state", int(constants["n_states"]), weight.size)
        return cls(effects, states, weight, str(constants["key"]), names)

    @property
    def model(self) -> Floats:
        """Genes × (1 + states): each gene's weight, followed by its log rates."""
        return np.column_stack([self.weight, self.states])

    @classmethod
    def from_arrays(cls, effects: Floats, model: Floats, constants: Mapping[str, Any]) -> Self:
        """Read the arrays `effects` and `model` as an AnnData stores them."""
        names = tuple(map(str, constants["names"]))
        return cls(effects, model[:, 1:], model[:, 0], str(constants["key"]), names)
