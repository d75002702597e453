"""Refuse a matrix that does not hold counts, saying what it holds and where the counts are."""

from typing import NamedTuple

import numpy as np

from ..._input.depth import Depth
from ..._input.source import Source, find_source, raw_source
from ..._messages import RefusalError, advice, option, some_cells, warn
from ..._model.compress.count_grid import MAX_COUNT
from ..kept import counts_layers
from ..policies import LOG1P, Policy
from ..recover.detect_transforms import MAX_LOGGED, is_log1p, is_scaled, looks_logged
from ..recover.precision import looks_rounded
from ..summary import MatrixSummary

#: A layer with more empty cells than this was probably filled with zeros by `anndata.concat`.
_MIN_SHARE_WITH_COUNTS = 0.9


class UnknownCountsError(RefusalError):
    """The values are not logged, but which counts they stand for is not known."""


class _Objection(NamedTuple):
    """A reason not to take a matrix for counts."""

    #: The message of the refusal.
    message: str
    #: If the values may be counts all the same: the warning with which they can be used.
    warning: str | None = None
    is_logged_or_scaled: bool = False


def require_counts(
    summary: MatrixSummary, user_depth: Depth | None, values: str, policy: Policy
) -> None:
    """Refuse a matrix that cannot be used as counts as it stands.

    `user_depth` and `values` are the user's `depth_key` and `values`. If the policy may guess, a
    doubtful matrix is accepted with a warning, and a refusal says where else the counts are.
    """
    hint = CountsHint(summary.source, policy) if policy.may_guess else ""
    # Judging by the sample spares a full pass.
    if not policy.may_guess and not summary.sample.summary.plausible:
        msg = f"{summary.source.name} has negative or missing values."
        raise RefusalError(msg)
    require_in_range(summary, hint)
    if summary.rows.is_integer:
        objection = _objection_to_integers(summary, values, hint)
    else:
        objection = _objection_to_fractions(summary, user_depth, values, hint)
    if objection is None:
        return
    if policy.overwrites and not objection.is_logged_or_scaled:
        raise UnknownCountsError(objection.message)
    accepts_doubts = policy.may_guess or (policy.accepts_fractions and not summary.rows.is_integer)
    if not accepts_doubts or objection.warning is None:
        raise RefusalError(objection.message)
    warn(objection.warning)


def require_in_range(summary: MatrixSummary, hint: object = "") -> None:
    """Refuse values that are missing, negative or huge. `hint` is added to the message."""
    rows = summary.rows
    faults = (
        (~np.isfinite(rows.total), "NaN or infinite values", "Replace them, or drop those cells."),
        (
            rows.smallest < 0,
            "negative values",
            "It may be scaled, logged or regressed. Pass the raw counts.",
        ),
        (
            rows.largest > MAX_COUNT,
            f"values above {MAX_COUNT:g}",
            "That is too large. Pass the raw counts.",
        ),
    )
    for has_fault, fault, remedy in faults:
        if has_fault.any():
            cells = some_cells(has_fault, summary.source.obs_names)
            msg = f"{summary.source.name} has {fault} in {cells}. {remedy}{hint}"
            raise RefusalError(msg)


def _objection_to_integers(summary: MatrixSummary, values: str, hint: object) -> _Objection | None:
    """Whole numbers are counts, unless they look like normalised values that were rounded."""
    if values not in ("auto", "reads") or not looks_rounded(summary.sample.block):
        return None
    message = (
        f"{summary.source.name} looks normalised and then rounded to whole numbers: in many "
        "cells the commonest value is not 1. Taken as counts, it gives far too large a sigma². "
        f"Pass the raw counts, or recover them by giving latent_log the library sizes as "
        f"{option('depth_key')}.{hint}"
    )
    return _Objection(message, warning=message)


def _objection_to_fractions(
    summary: MatrixSummary, user_depth: Depth | None, values: str, hint: object
) -> _Objection | None:
    """Object to fractions that are logged or normalised, or that the user has not vouched for."""
    name, rows = summary.source.name, summary.rows
    if is_log1p(summary.sample.block):
        return _Objection(
            f"{name} is already log-transformed. Pass the values from before log1p.{hint}",
            is_logged_or_scaled=True,
        )
    if values == "rates":
        return None
    sum_of_rows = rows.common_total
    if sum_of_rows is None and not looks_logged(rows):  # sums of logs are roughly equal anyway
        sum_of_rows = rows.rough_total
    if sum_of_rows:
        message = (
            f"The rows of {name} all add up to about {sum_of_rows:,.5g}, so they are normalised, "
            "and whole counts could not be recovered. Pass the counts from before that, or "
            f"{_pass_as_rates()} That is right for TPM, and for counts that are not whole.{hint}"
        )
        warning = f"{message} They were taken as counts, because of {option('values', 'counts')}."
        return _Objection(message, warning=warning if values == "counts" else None)
    if values in ("counts", "reads"):
        return None
    return _objection_to_unknown_fractions(summary, user_depth, hint)


def _objection_to_unknown_fractions(
    summary: MatrixSummary, user_depth: Depth | None, hint: object
) -> _Objection | None:
    """Guess what fractions are when neither `values` nor their row sums tell."""
    name, rows = summary.source.name, summary.rows
    if looks_logged(rows) and not is_scaled(summary.matrix):
        return _Objection(
            f"{name} looks log-transformed or scaled: its values are fractional and all below "
            f"{MAX_LOGGED:g}. Pass the raw counts.{hint} If it is counts normalised and logged at "
            f"low precision, give latent_log the library sizes as {option('depth_key')}. If it is "
            f"real-valued counts, give it {option('values', 'counts')}.",
            is_logged_or_scaled=True,
        )
    if user_depth is not None and np.allclose(user_depth.values, rows.total, rtol=1e-3):
        return None  # the user calls the row sums library sizes, so the values are counts
    if is_scaled(summary.matrix):
        return _Objection(
            f"{name} is scaled: its genes have unit variance. Pass the raw counts.{hint}",
            is_logged_or_scaled=True,
        )
    message = (
        f"{name} is not whole numbers, and was taken as real-valued counts. Give latent_log "
        f"{option('values', 'counts')} to confirm that. If it is normalised, or rates such as TPM, "
        f"{_pass_as_rates()}"
    )
    return _Objection(message, warning=message)


def _pass_as_rates() -> str:
    rates, depth_key = option("values", "rates"), option("depth_key")
    return f"give latent_log {rates} and the library sizes as {depth_key}."


def refuse_logging_twice(source: Source, *, logged: bool) -> None:
    """Refuse to apply `sl.pp.log1p` to a matrix that is already `logged`."""
    if logged:
        msg = (
            f"{source.name} is already log-transformed, and needs no second log1p. To get other "
            "values, start again from those before log1p, or call sl.pp.latent_log, which "
            f"recovers the counts.{CountsHint(source, LOG1P)}"
        )
        raise RefusalError(msg)


class CountsHint:
    """A sentence that names another matrix of the AnnData that holds counts, if there is one.

    The search takes time, so it runs only when the hint is put into a message.
    """

    def __init__(self, source: Source, policy: Policy) -> None:
        self.source, self.policy = source, policy

    def __str__(self) -> str:
        adata = self.source.adata
        if adata is None:
            return ""
        layers = dict.fromkeys([*counts_layers(adata), *filter(None, adata.layers)])
        places = [find_source(adata, key) for key in layers]
        if adata.X is not None:
            places.append(find_source(adata))
        if adata.raw is not None:
            places.append(raw_source(adata))
        may_be_logged = not self.policy.overwrites
        for other in places:
            if other.name != self.source.name and _holds_counts(other, may_be_logged=may_be_logged):
                return f" {other.name} holds counts: {self._way_to_use(other)}."
        return ""

    def _way_to_use(self, other: Source) -> str:
        then = ", normalise if you did before, and call log1p" if self.policy.overwrites else ""
        if other.is_raw:
            return advice(
                f"start from adata.raw.to_adata(){then}", command="pass --raw and no --layer"
            )
        if self.policy.overwrites:  # naming the other matrix would log the counts themselves
            return f"set {self.source.name} = {other.name}.copy(){then}"
        if other.layer is None:
            return f"omit {option('layer')}"
        return f"pass {option('layer', other.layer)}"


def _holds_counts(source: Source, *, may_be_logged: bool) -> bool:
    """Judge by a sample whether a matrix holds whole numbers, or perhaps their normalised logs."""
    dtype = getattr(source.matrix, "dtype", None)
    if getattr(dtype, "kind", "O") not in "iuf":
        return False
    sample = MatrixSummary(source, n_jobs=None).sample
    rows = sample.summary
    covers_the_cells = (rows.total > 0).mean() > _MIN_SHARE_WITH_COUNTS
    if not (covers_the_cells and rows.plausible):
        return False
    return rows.is_integer or (may_be_logged and is_log1p(sample.block, whole_counts=True))
