"""The part of a prior that has batches, and its form as named columns with a row for each gene."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._model.batches.effects import UNKNOWN
from .._model.types import Floats, Ints
from .factor_prior import numbered, stacked


@dataclass(frozen=True)
class BatchEffects:
    #: The column of obs, and the batches in it.
    key: str
    names: tuple[str, ...]
    #: Genes × batches, in natural logs.
    effects: Floats
    #: Genes × states: log rates in the average batch, against which a new batch is measured.
    states: Floats
    #: What PCA multiplies each gene by.
    weight: Floats

    def select(self, genes: Ints) -> Self:
        """A gene at -1 is one that these effects know nothing of."""
        known = genes >= 0
        return replace(
            self,
            effects=self.effects[genes] * known[:, None],
            states=np.where(known[:, None], self.states[genes], UNKNOWN),
            weight=np.where(known, self.weight[genes], 1),
        )

    def shifted(self, shift: float) -> Self:
        return replace(self, states=np.where(self.states > UNKNOWN, self.states + shift, UNKNOWN))

    def constants(self) -> dict[str, Any]:
        return {"key": self.key, "names": list(self.names), "n_states": self.states.shape[1]}

    def columns(self) -> dict[str, Floats]:
        return {
            **numbered("batch", self.effects),
            "batch_weight": self.weight,
            **numbered("state", self.states),
        }

    @classmethod
    def from_columns(cls, column: Callable[[str], Floats], constants: Mapping[str, Any]) -> Self:
        names, weight = tuple(map(str, constants["names"])), column("batch_weight")
        effects = stacked(column, "batch", len(names), weight.size)
        states = stacked(column, "state", int(constants["n_states"]), weight.size)
        return cls(str(constants["key"]), names, effects, states, weight)

    @property
    def model(self) -> Floats:
        """All that is per gene but the effects, which users read."""
        return np.column_stack([self.weight, self.states])

    @classmethod
    def from_arrays(cls, effects: Floats, model: Floats, constants: Mapping[str, Any]) -> Self:
        names = tuple(map(str, constants["names"]))
        return cls(str(constants["key"]), names, effects, model[:, 1:], model[:, 0])
