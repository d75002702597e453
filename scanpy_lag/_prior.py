"""The public class `Prior`: a read-only view of the `NamedPrior` that the package works with."""

from collections.abc import Sequence
from dataclasses import replace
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
from ._store.fit_record import read_records, require_record
from ._store.migrations.pickles import has_attributes_of_a_prior
from ._store.named_prior import NamedPrior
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
        self._shape = _common_shape(mu, sigma2, genes)
        mean, variance = (np.full(self._shape, each, float).ravel() for each in (mu, sigma2))
        if not (np.isfinite(mean) & np.isfinite(variance) & (variance > 0)).all():
            msg = (
                "mu must be finite, and sigma2 finite and positive. Replace the values that are "
                "not."
            )
            raise RefusalError(msg)
        n_genes = mean.size
        parameters = Parameters(
            mu=mean,
            sigma2=variance,
            converged=np.ones(n_genes, bool),
            mu_bias=np.zeros(n_genes),
            mu_se=np.zeros(n_genes),
            beta=np.zeros((n_genes, 0)),
        )
        unit = None if target_sum is None else positive(target_sum, "target_sum")
        self._named = NamedPrior(parameters, genes, unit)

    @classmethod
    def from_anndata(cls, adata: AnnData, key: str = "lag") -> Self:
        """Take the prior that ``pp.latent_log`` stored.

        Parameters
        ----------
        adata
            The reference. A gene whose name it has twice can only be matched in data with the
            very same list of genes.
        key
            The `key_added` of that call.
        """
        return wrap(cls, read_prior(adata, require_record(read_records(adata), key), key))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the prior as one CSV table, described in :doc:`/formats`."""
        with replacing(Path(path)) as new:
            new.write_bytes(to_table(self._named).encode())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read what :meth:`save` wrote, also after a spreadsheet has saved it again.

        A byte-order mark, UTF-16, semicolons or tabs, decimal commas, title lines, empty rows,
        extra columns, headings in capitals, and any order of columns and rows are accepted. A
        missing column, a number that is not plain or that no prior could have, or a gene's name
        that has become a date is refused, with its line.
        """
        named = from_table(Path(path))
        return wrap(cls, named, scalar=named.genes is None and named.parameters.mu.size == 1)

    @property
    def mu(self) -> Floats:
        """The mean log rate. With covariates, that of the average training cell."""
        return self._read_only(self._named.layer_parameters.mu)

    @property
    def sigma2(self) -> Floats:
        """The variance of the log rate."""
        return self._read_only(self._named.layer_parameters.sigma2)

    @property
    def converged(self) -> Mask:
        """Whether the fit ended at a solution. False for genes that ICM collapsed."""
        return self._read_only(self._named.layer_parameters.converged)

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
        """Pickle the table of :meth:`save`, which has a format version and names no module.

        A text table cannot hold every gene name exactly, so the names are also stored beside it.
        """
        named, state = self._named, {}
        if named.genes is not None:
            state = {"genes": named.genes.tolist(), "index_name": named.genes.name}
            named = replace(named, genes=named.genes.map(_printable))
        attributes = {k: value for k, value in vars(self).items() if k not in ("_named", "_shape")}
        return {"table": to_table(named), "shape": self._shape, "attributes": attributes, **state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if has_attributes_of_a_prior(state):
            vars(self).update(state)
            return
        named = from_table(state["table"])
        if "genes" in state:
            named = replace(named, genes=pd.Index(state["genes"], name=state["index_name"]))
        vars(self).update(state.get("attributes", {}), _named=named, _shape=state["shape"])

    def __repr__(self) -> str:
        if not self._shape:
            return f"Prior(mu={self.mu:.6g}, sigma2={self.sigma2:.6g})"
        return (
            f"<Prior of {self._shape[0]} genes, method={self.method}, target_sum={self.target_sum}>"
        )

    def _read_only(self, values: np.ndarray) -> np.ndarray:
        """Give a view that cannot be written to, or a number if one holds for all genes."""
        view = values.reshape(self._shape)
        view.flags.writeable = False
        return view[()]


def _common_shape(mu: ArrayLike, sigma2: ArrayLike, genes: pd.Index | None) -> tuple[int, ...]:
    """Give () for a prior that holds for all genes, and otherwise (number of genes,)."""
    shapes = [np.shape(mu), np.shape(sigma2), () if genes is None else genes.shape]
    of_vectors = set(shapes) - {()}
    if len(of_vectors) > 1 or any(len(shape) > 1 for shape in shapes):
        msg = (
            f"mu, sigma2 and var_names have shapes {shapes}. Give numbers, or vectors of one "
            "length."
        )
        raise RefusalError(msg)
    return of_vectors.pop() if of_vectors else ()


def _printable(name: object) -> str:
    """Escape a gene name that has line breaks or other control characters."""
    text = str(name)
    return text if text.isprintable() else ascii(text)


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
