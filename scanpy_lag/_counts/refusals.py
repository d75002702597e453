"""Say what values are, if they are not counts, and where the counts still are."""

import numpy as np

from .._input.depth import Depth
from .._input.source import Source, find_source, raw_source
from .._messages import RefusalError, some_cells, warn
from .._model.compress.count_grid import MAX_COUNT
from .detect_transforms import MAX_LOGGED, is_log1p, is_scaled, looks_logged
from .precision import looks_rounded
from .summary import MatrixSummary

_AS_RATES = 'call latent_log with values="rates" and the library sizes as depth_key.'


def require_counts(survey: MatrixSummary, given: Depth | None, values: str, *, guess: bool) -> None:
    """Refuse values that cannot be counts as they are, and warn of doubtful ones if `guess`."""
    hint = CountsHint(survey.source) if guess else ""
    if not (guess or survey.sample.summary.plausible):  # which spares a pass
        msg = f"{survey.source.name} has negative or missing values."
        raise RefusalError(msg)
    require_in_range(survey, hint)
    if not survey.rows.whole:
        _check_fractions(survey, given, values, hint, guess=guess)
    elif values in ("auto", "reads") and looks_rounded(survey.sample.block):
        msg = (
            f"{survey.source.name} looks normalised and then rounded to whole numbers: in many "
            "cells the commonest value is not 1. Taken as counts, it gives far too large a sigma². "
            f"Pass the raw counts, or give the library sizes as depth_key to recover them.{hint}"
        )
        if not guess:
            raise RefusalError(msg)
        warn(msg)


def require_in_range(survey: MatrixSummary, hint: object = "") -> None:
    rows, raw = survey.rows, "Pass the raw counts."
    for bad, found, remedy in (
        (~np.isfinite(rows.total), "NaN or infinite values", "Replace them, or drop those cells."),
        (rows.smallest < 0, "negative values", f"It may be scaled, logged or regressed. {raw}"),
        (rows.largest > MAX_COUNT, f"values above {MAX_COUNT:g}", f"That is too large. {raw}"),
    ):
        if bad.any():
            cells = some_cells(bad, survey.source.obs_names)
            msg = f"{survey.source.name} has {found} in {cells}. {remedy}{hint}"
            raise RefusalError(msg)


def _check_fractions(
    survey: MatrixSummary, given: Depth | None, values: str, hint: object, *, guess: bool
) -> None:
    matrix, sample, rows = survey.matrix, survey.sample, survey.rows
    name, total = survey.source.name, rows.common_total
    if not looks_logged(rows):
        total = total or rows.rough_total
    if is_log1p(sample.block):
        msg = f"{name} is already log-transformed. Pass the values from before log1p.{hint}"
    elif values == "rates" or (values in ("counts", "reads") and not total):
        return
    elif total:
        msg = (
            f"The rows of {name} all add up to about {total:,.5g}, so they are normalised, and "
            f"whole counts could not be recovered. Pass the counts from before that, or "
            f"{_AS_RATES} That is right for TPM, and for counts that are not whole.{hint}"
        )
        if values == "counts" and guess:
            warn(f"{msg} They were taken as counts, as asked.")
            return
    elif looks_logged(rows) and not is_scaled(matrix):
        msg = (
            f"{name} looks log-transformed or scaled: its values are fractional and all below "
            f"{MAX_LOGGED:g}. Pass the raw counts.{hint} If it is counts normalised and logged at "
            f"low precision, give the library sizes as depth_key. If it is real-valued counts, "
            f'pass values="counts" to latent_log.'
        )
    elif given is not None and np.allclose(given.values, rows.total, rtol=1e-3):
        return
    elif is_scaled(matrix):
        msg = f"{name} is scaled: its genes have unit variance. Pass the raw counts.{hint}"
    else:
        msg = (
            f"{name} is not whole numbers, and was taken as real-valued counts. Call latent_log "
            f'with values="counts" to confirm that. If it is normalised, or rates such as TPM, '
            f"{_AS_RATES}"
        )
        if guess:
            warn(msg)
            return
    raise RefusalError(msg)


def refuse_logging_twice(source: Source, *, logged: bool) -> None:
    if logged:
        msg = (
            f"{source.name} is already log-transformed. Pass the values from before log1p, or call "
            f"sl.pp.latent_log, which recovers the counts.{CountsHint(source)}"
        )
        raise RefusalError(msg)


class CountsHint:
    """A sentence on where else the AnnData has counts. It reads them only if it is printed."""

    def __init__(self, source: Source) -> None:
        self.source = source

    def __str__(self) -> str:
        if (adata := self.source.adata) is None:
            return ""
        layers = sorted(filter(None, adata.layers), key=lambda key: key != "counts")
        places = [(find_source(adata, key), f'pass layer="{key}"') for key in layers]
        if adata.X is not None:
            places.append((find_source(adata), "omit layer"))
        if adata.raw is not None:
            places.append((raw_source(adata), "start from adata.raw.to_adata()"))
        for source, remedy in places:
            if source.name != self.source.name and _holds_counts(source):
                return f" {source.name} holds counts: {remedy}."
        return ""


def _holds_counts(source: Source) -> bool:
    """Judge by a sample whether a matrix holds whole numbers, or their normalised logs."""
    if getattr(getattr(source.matrix, "dtype", None), "kind", "O") not in "iuf":
        return False
    _, block, rows = MatrixSummary(source, None).sample
    filled = bool((rows.total > 0).mean() > 0.9)  # a join fills a missing layer with zeros
    return filled and rows.plausible and (rows.whole or is_log1p(block, whole_counts=True))
