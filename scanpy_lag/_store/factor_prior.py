"""The part of a prior that has factors, and its stored form.

Whatever has a value for each gene is stored as named columns, and the rest as a few constants.
docs/formats.md lists both.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._model.factors.prior import FactorParameters
from .._model.parameters import Parameters
from .._model.pca.depth_model import DepthModel
from .._model.pca.embedding import Embedding
from .._model.types import Floats, Ints

# The fields of `Parameters` that are stored for the prior without factors, as "plain_mu" and so on.
_PLAIN = ("mu", "sigma2", "converged", "mu_bias")
# The fields of `DepthModel` that are stored under their own names.
_DEPTH = ("drift", "level", "mean_reliability", "gene_weight")


@dataclass(frozen=True)
class FactorPrior:
    """All that it takes to give any cell its factors u, and then its prior mean mu + W u."""

    #: W, mu and σ².
    fitted: FactorParameters
    #: The PCA that turns a cell's counts into its factors. It always has a depth model.
    embedding: Embedding
    #: Each factor's variance over the training cells.
    spread: Floats

    @property
    def n_factors(self) -> int:
        return self.spread.size

    @property
    def depth(self) -> DepthModel:
        assert self.embedding.depth is not None
        return self.embedding.depth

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
        """Give the stored numbers that do not belong to a gene."""
        return {
            "centre": self.embedding.centre.tolist(),
            "weight": self.embedding.weight.tolist(),
            "variance": self.spread.tolist(),
            "mean_log_offset": self.depth.mean_log_offset,
        }

    def columns(self, plain: Parameters) -> dict[str, Floats]:
        """Give the stored columns, with those of `plain`, the prior without factors.

        mu, σ² and W are not among them: users read those, so they have fields of their own.
        """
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
    """Name the columns of a matrix "name_1", "name_2" and so on."""
    return {f"{name}_{k + 1}": values for k, values in enumerate(matrix.T)}


def stacked(column: Callable[[str], Floats], name: str, n: int, n_genes: int) -> Floats:
    """Undo `numbered`, for a matrix of `n` columns. `column` reads one by its name."""
    return np.reshape([column(f"{name}_{k + 1}") for k in range(n)], (n, n_genes)).T.copy()


def from_columns(
    residual: Parameters,
    loadings: Floats,
    column: Callable[[str], Floats],
    constants: Mapping[str, Any],
) -> tuple[Parameters, FactorPrior]:
    """Undo `FactorPrior.columns` and `constants`. Give the prior without factors too."""
    (n_genes, n_factors), n_terms = loadings.shape, residual.beta.shape[1]
    plain = replace(
        residual,
        mu=column("plain_mu"),
        sigma2=column("plain_sigma2"),
        converged=column("plain_converged") > 0,
        mu_bias=column("plain_mu_bias"),
    )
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
