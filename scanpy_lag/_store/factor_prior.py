"""The part of a prior that has factors, and its form as named columns with a row for each gene."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._model.factors.prior import FactorParameters
from .._model.parameters import Parameters
from .._model.pca.depth_model import DepthModel
from .._model.pca.embedding import Embedding
from .._model.types import Floats, Ints

_PLAIN = ("mu", "sigma2", "converged", "mu_bias")
_DEPTH = ("drift", "level", "mean_reliability", "gene_weight")


@dataclass(frozen=True)
class FactorPrior:
    fitted: FactorParameters
    #: From a cell's counts to its factors; it always has a depth model.
    embedding: Embedding
    #: Each factor's variance over the training cells.
    spread: Floats

    @property
    def n_factors(self) -> int:
        return self.spread.size

    @property
    def depth(self) -> DepthModel:
        return self.embedding.depth  # type: ignore[return-value]

    def select(self, genes: Ints) -> Self:
        return replace(self, fitted=self.fitted[genes], embedding=self.embedding.select(genes))

    def shifted(self, shift: float) -> Self:
        """Add `shift` to every log rate, as a change of unit does."""
        depth = replace(
            self.depth,
            prior=self.depth.prior.shifted(shift),
            level=self.depth.level + shift,
            mean_log_offset=self.depth.mean_log_offset - shift,
        )
        fitted = replace(self.fitted, residual=self.fitted.residual.shifted(shift))
        return replace(self, fitted=fitted, embedding=replace(self.embedding, depth=depth))

    def constants(self) -> dict[str, Any]:
        """Give what is not per gene."""
        return {
            "centre": self.embedding.centre.tolist(),
            "weight": self.embedding.weight.tolist(),
            "variance": self.spread.tolist(),
            "mean_log_offset": self.depth.mean_log_offset,
        }

    def columns(self, plain: Parameters) -> dict[str, Floats]:
        """Give all that is per gene but the residual prior and the loadings, which users read."""
        tempered = self.depth.prior
        return {
            **{f"plain_{name}": getattr(plain, name).astype(float) for name in _PLAIN},
            "tempered_mu": tempered.mu,
            "tempered_sigma2": tempered.sigma2,
            **numbered("tempered_beta", tempered.beta),
            **{name: getattr(self.depth, name) for name in _DEPTH},
            **numbered("axis", self.embedding.loadings),
            **numbered("loading_se", self.fitted.loading_se),
        }


def numbered(name: str, matrix: Floats) -> dict[str, Floats]:
    return {f"{name}_{k + 1}": values for k, values in enumerate(matrix.T)}


def stacked(column: Callable[[str], Floats], name: str, n: int, n_genes: int) -> Floats:
    """Undo `numbered`."""
    return np.reshape([column(f"{name}_{k + 1}") for k in range(n)], (n, n_genes)).T.copy()


def from_columns(
    residual: Parameters,
    loadings: Floats,
    column: Callable[[str], Floats],
    constants: Mapping[str, Any],
) -> tuple[Parameters, FactorPrior]:
    """Give the prior without factors, and the rest."""
    (n_genes, n_factors), n_terms = loadings.shape, residual.beta.shape[1]
    plain = replace(residual, **{name: column(f"plain_{name}") for name in _PLAIN})  # type: ignore[arg-type]
    plain = replace(plain, converged=plain.converged > 0)
    tempered = replace(
        plain,
        mu=column("tempered_mu"),
        sigma2=column("tempered_sigma2"),
        beta=stacked(column, "tempered_beta", n_terms, n_genes),
    )
    per_gene = {name: column(name) for name in _DEPTH}
    depth = DepthModel(tempered, mean_log_offset=float(constants["mean_log_offset"]), **per_gene)
    centre, weight, spread = (
        np.array(constants[k], float) for k in ("centre", "weight", "variance")
    )
    embedding = Embedding(stacked(column, "axis", n_factors, n_genes), centre, weight, depth)
    fitted = FactorParameters(residual, loadings, stacked(column, "loading_se", n_factors, n_genes))
    return plain, FactorPrior(fitted, embedding, spread)
