"""When a step reuses the stored prior, when it refits, and when it stores the new fit.

A step is an analysis such as `pca`. `latent_log` itself always fits anew, unless
it is passed `prior=`. docs/input.md sums up the cases for users. With
`scanpy.settings.verbosity = 4`, the log names the case that applied to an object.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from anndata import AnnData
from scanpy import logging

from .._counts.counts import Counts
from .._counts.policies import Policy
from .._messages import RefusalError
from .._store.fingerprints.cells import is_another_prior
from .._store.fit_fields import checksum, read_prior
from .._store.fit_record import FitRecord, read_record
from .._store.named_prior import NamedPrior


@dataclass(frozen=True, kw_only=True)
class StoredFit:
    """What an object holds of an earlier fit, beside the counts that a step has found in it."""

    adata: AnnData
    key: str
    counts: Counts
    policy: Policy
    record: FitRecord | None
    #: None if it is missing, has gaps, is another fit's, or is of other genes, as those of `.raw`.
    prior: NamedPrior | None

    @classmethod
    def read(cls, counts: Counts, key: str, policy: Policy) -> Self:
        adata: AnnData = counts.source.adata
        record = read_record(adata, key)
        try:
            prior = read_prior(adata, key) if adata.var_names.equals(counts.gene_names) else None
        except RefusalError:
            prior = None
        if prior is not None and is_another_prior(adata, key, prior.layer_parameters.mu):
            prior = None  # `raw.to_adata()` has brought back the var of an earlier fit
        return cls(adata=adata, key=key, counts=counts, policy=policy, record=record, prior=prior)

    @property
    def has_these_counts_and_depths(self) -> bool:
        """Whether every cell still has the counts and the depth that it was fitted with."""
        cells = self.counts.stored_cells
        if self.record is None or cells is None:
            return False
        return np.allclose(cells.library_size, self.counts.depth, rtol=1e-5, atol=0)


def no_usable_prior(stored: StoredFit) -> bool:
    """The object has no prior for these genes."""
    return stored.prior is None


def prior_was_passed_by_the_user(stored: StoredFit) -> bool:
    """`latent_log` was called with `prior=`, to make the values comparable with a reference."""
    return f"{stored.key}_from_prior" in stored.adata.var.columns


def counts_or_depths_changed(stored: StoredFit) -> bool:
    """The counts were replaced since the fit, or the cells now get other depths."""
    return not stored.has_these_counts_and_depths


def same_cells_and_genes(stored: StoredFit) -> bool:
    """The object has just the cells and genes that were fitted, in any order."""
    record, cells, prior = stored.record, stored.counts.stored_cells, stored.prior
    return bool(record and cells and prior and record.checksum == checksum(cells, prior))


def subset_after_latent_log(stored: StoredFit) -> bool:
    """Cells or genes were dropped after `latent_log`. Its layer stays right, so keep to its prior.

    This does not apply to `scanpy_lag.scanpy`, since scanpy computes all anew on a subset.
    """
    record = stored.record
    if record is None or not record.made_by_latent_log or stored.policy.mirrors_scanpy:
        return False
    cells_were_added = 0 < record.n_cells < stored.adata.n_obs
    return not cells_were_added


def other_cells_or_genes(stored: StoredFit) -> bool:
    """Cells were added. Or this is a subset, and the case above does not apply.

    That is so if the step is one of `scanpy_lag.scanpy`, or if `latent_log` did not make the fit.
    """
    return True


#: Whether a stored prior is reused or refitted. The first case that applies wins.
REUSE_CASES: tuple[tuple[Callable[[StoredFit], bool], Literal["reuse", "refit"]], ...] = (
    (no_usable_prior, "refit"),
    (prior_was_passed_by_the_user, "reuse"),
    (counts_or_depths_changed, "refit"),
    (same_cells_and_genes, "reuse"),
    (subset_after_latent_log, "reuse"),
    (other_cells_or_genes, "refit"),
)


def prior_to_reuse(stored: StoredFit) -> NamedPrior | None:
    """Give the stored prior, or None if the genes must be refitted."""
    case, decision = next((case, decision) for case, decision in REUSE_CASES if case(stored))
    logging.debug(f"scanpy_lag: the prior of {stored.key!r}: {case.__name__}, so {decision}")
    return stored.prior if decision == "reuse" else None


def is_fit_of_these_cells(stored: StoredFit) -> bool:
    """Tell whether the stored fit was made on just these cells, as they are now."""
    return stored.has_these_counts_and_depths and same_cells_and_genes(stored)


def should_store_new_fit(stored: StoredFit) -> bool:
    """Tell whether the step should write its fit to the object, so that the next one has it."""
    if stored.has_these_counts_and_depths and (
        same_cells_and_genes(stored) or prior_was_passed_by_the_user(stored)
    ):
        return False  # the stored fit is up to date
    if stored.counts.origin.written_by == stored.key:
        return False  # the matrix can be turned back into counts only with the stored fit
    source, record = stored.counts.source, stored.record
    if source.layer is not None or source.is_raw:
        # The stored fit is that of X. One of another matrix may only fill an empty place.
        same_genes = stored.adata.var_names.equals(source.var_names)
        return same_genes and record is None and not _belongs_to_the_user(stored)
    return _counts_were_replaced(stored) or not _belongs_to_the_user(stored)


def _belongs_to_the_user(stored: StoredFit) -> bool:
    """A fit that `latent_log` made is the user's result. Any other is only a cache."""
    if stored.record is None:  # `anndata.concat` drops the record, and keeps the layer
        return stored.key in stored.adata.layers
    return stored.record.made_by_latent_log


def _counts_were_replaced(stored: StoredFit) -> bool:
    """Tell whether the fit is of counts that are gone, and not of those in another layer."""
    fitted_layer = None if stored.record is None else stored.record.layer
    is_of_another_layer = (
        fitted_layer not in (None, stored.counts.origin.holder.layer)
        and fitted_layer in stored.adata.layers
    )
    return stored.counts.differ_from_stored_fit and not is_of_another_layer
