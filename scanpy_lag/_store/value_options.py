"""The options that say which form of the latent log is shown."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self, get_args

import numpy as np

from .._input.arguments import log_scale, positive
from .._messages import require_choice
from .._model.observations import Observations
from .._model.parameters import Parameters
from .._model.values.latent_logs import LatentLogs

Output = Literal["nlag", "lag"]


@dataclass(frozen=True)
class ValueOptions:
    target_sum: float = 1e6
    output: Output = "nlag"
    base: float | None = None
    remove_covariates: bool = False

    def __post_init__(self) -> None:
        positive(self.target_sum, "target_sum")
        require_choice(self.output, get_args(Output), "output")
        log_scale(self.base)

    @property
    def scale(self) -> float:
        """The factor from natural logs to those shown."""
        return log_scale(self.base)

    def latent_logs(
        self, prior: Parameters, data: Observations, dtype: type[np.floating] = np.float32
    ) -> LatentLogs:
        """Give the recipe for these values."""
        # The log of an empty cell's latent count is -inf, so it is shown at a depth of one read.
        empty = -math.log(self.target_sum) if self.output == "lag" else None
        removed = bool(self.remove_covariates)
        return LatentLogs(
            prior, data.design, data.strata, removed, empty, self.scale, dtype, data.effects
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "target_sum": float(self.target_sum),
            "output": self.output,
            "remove_covariates": bool(self.remove_covariates),
            **({} if self.base is None else {"base": float(self.base)}),
        }

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Self:
        removed = bool(record["remove_covariates"])
        return cls(float(record["target_sum"]), record["output"], record.get("base"), removed)
