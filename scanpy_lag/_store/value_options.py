"""The options that turn posterior modes into the values that the user gets."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self, get_args

import numpy as np

from .._input.arguments import log_scale, positive
from .._messages import require_choice
from .._model.observations import Observations
from .._model.parameters import Parameters
from .._model.types import Floats
from .._model.values.latent_logs import LatentLogs
from .._model.values.posterior import ValueFormula

Output = Literal["nlag", "lag"]


@dataclass(frozen=True)
class ValueOptions:
    """The arguments of `latent_log` that choose the unit and the form of its values."""

    #: Rates are counts per this many.
    target_sum: float = 1e6
    #: "nlag" is the log of the latent rate, and "lag" that of the latent count.
    output: Output = "nlag"
    #: None for natural logs.
    base: float | None = None
    remove_covariates: bool = False

    def __post_init__(self) -> None:
        positive(self.target_sum, "target_sum")
        require_choice(self.output, get_args(Output), "output")
        log_scale(self.base)

    @property
    def scale(self) -> float:
        """The factor that turns natural logs into logs in `base`."""
        return log_scale(self.base)

    @property
    def _empty_log_offset(self) -> float | None:
        """An empty cell has a latent count of 0, whose log is -inf. We give it a depth of 1."""
        return -math.log(self.target_sum) if self.output == "lag" else None

    def formula(self, mu: Floats) -> ValueFormula:
        """Give the formula that turns modes into these values, for genes with these means."""
        return ValueFormula(mu, bool(self.remove_covariates), self._empty_log_offset, self.scale)

    def latent_logs(
        self, prior: Parameters, data: Observations, dtype: type[np.floating] = np.float32
    ) -> LatentLogs:
        """Give the object that computes these values for any block of the cells in `data`."""
        return LatentLogs(
            prior=prior,
            design=data.design,
            strata=data.strata,
            remove_covariates=bool(self.remove_covariates),
            empty_log_offset=self._empty_log_offset,
            scale=self.scale,
            dtype=dtype,
            effects=data.effects,
        )

    def to_dict(self) -> dict[str, Any]:
        """Give the entries that the records of a fit and of a PCA store."""
        stored = {
            "target_sum": float(self.target_sum),
            "output": self.output,
            "remove_covariates": bool(self.remove_covariates),
        }
        if self.base is not None:
            stored["base"] = float(self.base)
        return stored

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Self:
        return cls(
            target_sum=float(record["target_sum"]),
            output=record["output"],
            base=record.get("base"),
            remove_covariates=bool(record["remove_covariates"]),
        )
