"""The result of fitting a model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._model.types import Floats, Ints, Mask
from .._store.named_prior import NamedPrior
from .._store.value_options import ValueOptions
from .model import Model


@dataclass(frozen=True)
class Fit:
    model: Model
    #: It has a row for each of the model's genes, in their order.
    prior: NamedPrior
    #: If a prior was reused: which genes it had. The others were fitted anew.
    from_prior: Mask | None = None
    #: Cells × factors, if the values are to use the prior's factors. PCA and tests never do.
    cell_factors: Floats | None = None

    def select(self, genes: Ints) -> Self:
        """Keep the genes at these positions."""
        return replace(
            self,
            model=self.model.select(genes),
            prior=self.prior.select(genes),
            from_prior=None if self.from_prior is None else self.from_prior[genes],
        )

    def sample(self, n_cells: int) -> tuple[Self, Ints]:
        """Keep at most `n_cells` random cells, in memory, and give their positions too."""
        n_all = self.model.counts.depth.size
        if n_all <= n_cells and self.model.counts.matrix.in_memory:
            return self, np.arange(n_all)
        rows = np.sort(np.random.default_rng(0).permutation(n_all)[:n_cells])
        cell_factors = None if self.cell_factors is None else self.cell_factors[rows]
        return replace(self, model=self.model.take(rows), cell_factors=cell_factors), rows

    def with_value_options(self, value_options: ValueOptions) -> Self:
        """Give the same fit with its values in another form. `target_sum` must stay the same."""
        options = replace(self.model.options, value_options=value_options)
        return replace(self, model=replace(self.model, options=options))
