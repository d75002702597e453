"""Say what fractional values are, if they are not counts, and where the counts still are."""

import numpy as np

from ..._checks.messages import warn
from ..._matrix.block_matrix import BlockMatrix
from ..._matrix.blocks import Matrix
from ..._matrix.open import open_matrix
from ..columns.depth import Depth
from ..source import Source
from .detect_transforms import MAX_LOGGED, is_log1p, is_scaled, looks_logged
from .scan import RowSummary, Sample, take_sample

_AS_RATES = 'call latent_log with values="rates" and the library sizes as depth_key.'


def check_real_values(
    source: Source,
    matrix: BlockMatrix,
    sample: Sample,
    rows: RowSummary,
    given: Depth | None,
    values: str,
    hint: object,
    *,
    guess: bool,
) -> None:
    """Raise or warn about fractional values whose counts could not be recovered."""
    name, total = source.name, rows.common_total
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
    raise ValueError(msg)


def refuse_logging_twice(source: Source, *, logged: bool) -> None:
    if logged:
        msg = (
            f"{source.name} is already log-transformed. Pass the values from before log1p, or call "
            f"sl.pp.latent_log, which recovers the counts.{CountsHint(source)}"
        )
        raise ValueError(msg)


class CountsHint:
    """A sentence on where else the AnnData has counts. It reads them only if it is printed."""

    def __init__(self, source: Source) -> None:
        self.source = source

    def __str__(self) -> str:
        if (adata := self.source.adata) is None:
            return ""
        layers = sorted(filter(None, adata.layers), key=lambda key: key != "counts")
        places = [
            (f'adata.layers["{key}"]', adata.layers[key], f'pass layer="{key}"') for key in layers
        ]
        places.append(("adata.X", adata.X, "omit layer"))
        if adata.raw is not None:
            places.append(("adata.raw", adata.raw.X, "start from adata.raw.to_adata()"))
        for name, matrix, remedy in places:
            if name != self.source.name and _holds_counts(matrix):
                return f" {name} holds counts: {remedy}."
        return ""


def _holds_counts(matrix: Matrix) -> bool:
    """Judge by a sample whether a matrix holds whole numbers, or their normalised logs."""
    if getattr(getattr(matrix, "dtype", None), "kind", "O") not in "iuf":
        return False
    sample = take_sample(open_matrix(matrix, ""))
    rows = sample.summary
    return rows.plausible and (rows.whole or is_log1p(sample.block, whole_counts=True))
