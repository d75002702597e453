"""The public face of a prior."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from ._input.arguments import positive
from ._input.covariates import term_scales
from ._messages import RefusalError, WrongTypeError
from ._model.parameters import Parameters
from ._model.types import Floats, Mask
from ._store.fit_fields import read_prior
from ._store.named_prior import NamedPrior, require_unique
from ._store.prior_table import from_table, to_table
from ._store.replace_file import replacing

P = TypeVar("P", bound="Prior")


class Prior:
    """A normal prior on each gene's log rate, in natural logs.

    Use one prior for several data sets to make their values comparable. A prior cannot be changed
    once made.

    Parameters
    ----------
    mu, sigma2
        Mean and variance: one number for all genes, or one for each.
    var_names
        Gene names. With them, genes are matched by name; without, by position.
    target_sum
        The unit of `mu`, which is then a log of counts per `target_sum`. Without it, `mu` is taken
        to be in the unit of the call that uses it.

    Examples
    --------
    >>> import scanpy_lag as sl
    >>> prior = sl.Prior(0.25, 0.05)
    >>> sl.nlag([0, 0, 40], [0, 10, 10], prior).round(2).tolist()
    [0.25, -0.17, 0.95]
    """

    __module__ = "scanpy_lag"  # the name that pickles have

    def __init__(
        self,
        mu: ArrayLike,
        sigma2: ArrayLike,
        *,
        var_names: Sequence[str] | None = None,
        target_sum: float | None = None,
    ) -> None:
        genes = None if var_names is None else pd.Index(var_names).astype(str)
        shapes = [np.shape(mu), np.shape(sigma2), () if genes is None else genes.shape]
        if len(sizes := set(shapes) - {()}) > 1 or any(len(shape) > 1 for shape in shapes):
            msg = (
                f"mu, sigma2 and var_names have shapes {shapes}. Give numbers, or vectors of one "
                "length."
            )
            raise RefusalError(msg)
        self._shape = sizes.pop() if sizes else ()
        mean, variance = (np.full(self._shape, each, float).ravel() for each in (mu, sigma2))
        if not (np.isfinite(mean) & np.isfinite(variance) & (variance > 0)).all():
            msg = (
                "mu must be finite, and sigma2 finite and positive. Replace the values that are "
                "not."
            )
            raise RefusalError(msg)
        n = mean.size
        fixed = Parameters(
            mean, variance, np.ones(n, bool), np.zeros(n), np.zeros(n), np.zeros((n, 0))
        )
        unit = None if target_sum is None else positive(target_sum, "target_sum")
        self._named = NamedPrior(fixed, genes, unit)

    @classmethod
    def from_anndata(cls, adata: AnnData, key: str = "lag") -> Self:
        """Take the prior that ``pp.latent_log`` or ``pp.log1p`` stored.

        Parameters
        ----------
        adata
            The reference. Its gene names must be unique.
        key
            The `key_added` of that call.
        """
        named = read_prior(adata, key)
        require_unique(adata.var_names, "The reference")
        return wrap(cls, named)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the prior as one CSV table, described in :doc:`/formats`."""
        with replacing(Path(path)) as new:
            new.write_bytes(to_table(self._named).encode())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read what :meth:`save` wrote, also after a spreadsheet has saved it again."""
        named = from_table(Path(path).read_bytes(), str(path))
        return wrap(cls, named, scalar=named.genes is None and named.parameters.mu.size == 1)

    @property
    def mu(self) -> Floats:
        """The mean log rate. With covariates, that of the average training cell."""
        return self._show(self._named.layer_parameters.mu)

    @property
    def sigma2(self) -> Floats:
        """The variance of the log rate."""
        return self._show(self._named.layer_parameters.sigma2)

    @property
    def converged(self) -> Mask:
        """Whether the fit ended at a solution. False for genes that ICM collapsed."""
        return self._show(self._named.layer_parameters.converged)

    @property
    def beta(self) -> pd.DataFrame:
        """The covariates' coefficients, genes × terms; no columns without covariates."""
        covariates = self._named.covariates
        terms = [term for each in covariates for term in each.terms]
        values = self._named.layer_parameters.beta / term_scales(covariates)
        return pd.DataFrame(values, index=self.var_names, columns=terms)

    @property
    def batch_effects(self) -> pd.DataFrame:
        """The batches' effects in natural logs, genes × batches; no columns without batches."""
        if (batches := self._named.batches) is None:
            return pd.DataFrame(index=self.beta.index)
        return pd.DataFrame(batches.effects.copy(), self.var_names, list(batches.names))

    @property
    def var_names(self) -> pd.Index | None:
        """The gene names, if it has any."""
        return self._named.genes

    @property
    def target_sum(self) -> float | None:
        """The unit: `mu` is a log of counts per this many. None if it has no unit of its own."""
        return self._named.target_sum

    @property
    def method(self) -> str | None:
        """How it was fitted: ``"marginal"``, ``"icm"``, or None if it was given by hand."""
        return self._named.method

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the table of :meth:`save`, which has a version and names no module."""
        return {"table": to_table(self._named), "shape": self._shape}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "table" in state:
            named = from_table(state["table"].encode(), "this pickle")
            state = {"_named": named, "_shape": state["shape"]}
        vars(self).update(state)  # releases 0.1 and 0.2 pickled these two as they are

    def __repr__(self) -> str:
        if not self._shape:
            return f"Prior(mu={self.mu:.6g}, sigma2={self.sigma2:.6g})"
        return (
            f"<Prior of {self._shape[0]} genes, method={self.method}, target_sum={self.target_sum}>"
        )

    def _show(self, values: np.ndarray) -> np.ndarray:
        shown = values.reshape(self._shape)
        shown.flags.writeable = False
        return shown[()]


def wrap(cls: type[P], named: NamedPrior, *, scalar: bool = False) -> P:
    """Make a `Prior` of a fitted or stored one."""
    prior = cls.__new__(cls)
    prior._named, prior._shape = named, () if scalar else named.parameters.mu.shape
    return prior


def unwrap(prior: Prior | AnnData, key: str = "lag") -> NamedPrior:
    """Accept a prior, or a reference that holds one under `key` or else the default key."""
    if isinstance(prior, AnnData):
        prior = Prior.from_anndata(prior, key if key in prior.uns else "lag")
    if not isinstance(prior, Prior):
        msg = (
            f"prior is a {type(prior).__name__}. Pass sl.Prior(mu, sigma2), sl.Prior.load(path), "
            "or an AnnData that latent_log has run on."
        )
        raise WrongTypeError(msg)
    return prior._named
