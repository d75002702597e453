"""From whatever the user has to checked counts and depths."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..._checks.messages import require_choice, warn
from ..._matrix.block_matrix import BlockMatrix
from ..._matrix.blocks import RowScaling
from ..._model.types import Floats
from ..columns.depth import Depth, check_depth, read_depth, usual_depths
from ..source import Source
from .detect_transforms import MAX_LOGGED, CountsHint, is_log1p, is_scaled, looks_logged
from .recover import recover
from .scan import RowSummary, scan, scan_block

ValueKind = Literal["auto", "counts", "rates"]

_OWN_UNIT = 100.0  # with a target_sum below this, depths are not in reads


@dataclass(frozen=True)
class CheckedCounts:
    counts: BlockMatrix
    depth: Floats
    totals: Floats
    #: Whether the counts are whole numbers.
    whole: bool

    @property
    def factor(self) -> Floats | None:
        """What each row of the input is multiplied by to give counts, if anything."""
        return self.counts.scaling.factor

    @property
    def recovered(self) -> bool:
        return self.whole and self.factor is not None


def check_counts(
    source: Source,
    opened: BlockMatrix,
    depth_key: str | ArrayLike | None = None,
    *,
    values: ValueKind = "auto",
    target_sum: float = 1e6,
) -> CheckedCounts:
    """Work out what the values are, and refuse those that the model cannot take."""
    require_choice(values, get_args(ValueKind), "values")
    given = None if depth_key is None else read_depth(source, depth_key)
    hint = CountsHint(source.adata, source.name)
    rows = scan(opened, source.name, source.obs_names, hint)
    factor, whole, totals = None, rows.whole, rows.total
    # Whole numbers can be normalised too, if every depth divides the target.
    maybe_normalised = not whole or (rows.common_total and rows.smallest.min() > 1)
    if values == "auto" and maybe_normalised:
        depths = [*([] if given is None else [given.values]), *usual_depths(source)]
        factor = recover(opened, rows, depths, source.obs_names)
    if factor is not None:
        whole, opened = True, opened.scaled_by(RowScaling(factor, whole=True))
        totals = np.concatenate(
            [part.total for part in opened.map(scan_block, label="Summing counts")]
        )
    elif not whole:
        _check_real_values(source, opened, rows, given, values, hint)

    depth = totals
    if given is not None:
        depth = check_depth(given, totals, source, own_unit=target_sum < _OWN_UNIT)
    if values == "rates":
        if given is None:
            msg = 'values="rates" needs depth_key: rates do not tell how deep each sample is.'
            raise ValueError(msg)
        if depth is not given.values:
            msg = (
                f'values="rates" needs library sizes in reads, and {given.name} holds size factors.'
            )
            raise ValueError(msg)
        factor, whole = depth / _unit(rows, target_sum), False
        opened, totals = opened.scaled_by(RowScaling(factor)), totals * factor
    return CheckedCounts(opened, depth, totals, whole)


def _unit(rates: RowSummary, target_sum: float) -> float:
    """Rates are per whatever all rows add up to; after genes were dropped, per `target_sum`."""
    total = rates.common_total
    return target_sum if total is None or np.isclose(total, target_sum, rtol=1e-3) else total


def _check_real_values(
    source: Source,
    opened: BlockMatrix,
    rows: RowSummary,
    given: Depth | None,
    values: ValueKind,
    hint: CountsHint,
) -> None:
    """Raise or warn about fractional values that are not normalised counts."""
    name = source.name
    if is_log1p(opened.head()):
        msg = f"{name} is already log-transformed. Pass the values from before log1p.{hint}"
        raise ValueError(msg)
    if values != "auto":
        return
    if (
        given is not None
        and np.allclose(given.values, rows.total, rtol=1e-3)
        and not rows.common_total
        and not looks_logged(rows)
    ):
        return
    override = 'If these are real-valued counts, pass values="counts" to latent_log.'
    if rows.common_total:
        msg = (
            f"Every row of {name} adds up to {rows.common_total:,.6g}, but whole counts could not "
            'be recovered. For rates such as TPM, call latent_log with values="rates" and a '
            f"depth_key. {override}{hint}"
        )
    elif is_scaled(opened):
        msg = (
            f"{name} is scaled: its genes have unit variance. Pass the raw counts.{hint} {override}"
        )
    elif looks_logged(rows):
        msg = (
            f"{name} looks log-transformed or scaled: its values are fractional and all below "
            f"{MAX_LOGGED:g}. Pass the raw counts.{hint} {override}"
        )
    else:
        warn(
            f"{name} is not whole numbers, and was taken as real-valued counts. Call latent_log "
            'with values="counts" to confirm that, or values="rates" and a depth_key for rates '
            "such as TPM."
        )
        return
    raise ValueError(msg)
