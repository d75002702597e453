"""The rule: a step's counts and depths are those that reproduce its matrix."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from .._input.depth import OWN_UNIT, Depth, check_depth, read_depth
from .._input.source import Source, find_source
from .._messages import RefusalError, require_choice, some_cells, warn
from .._model.row_scaling import RowScaling
from .._model.types import Floats, Ints
from .._store.fingerprints import make_fingerprints
from .._store.fit_fields import CellFields
from .candidate import CountsCandidate, as_it_is
from .counts import Counts
from .detect_transforms import log_bases
from .evidence import Evidence
from .refusals import require_counts
from .size_factors import follow_factors, is_flat
from .summary import MatrixSummary
from .verify_genes import by_genes
from .verify_rows import by_rows

ValueKind = Literal["auto", "counts", "reads", "rates"]

_CHANCE = 0.1  # the share of cells whose divisors may agree although their counts are new


@dataclass(frozen=True)
class Request:
    """What a step asks of its matrix. The defaults are those of the steps in `pp` and `tl`."""

    key: str = "lag"
    n_jobs: int | None = None
    values: ValueKind = "auto"
    depth_key: str | ArrayLike | None = None
    #: Set by a call that makes a fit of its own, and so inherits no `depth_key`.
    target_sum: float | None = None
    #: Whether the matrix may have been scaled or corrected, and the genes to verify that in.
    by_genes: bool = True
    genes: Ints | None = None
    #: The import's ways: no guess, and no division that the user did not make.
    strict: bool = False
    as_shown: bool = False
    #: Whether the matrix is about to be logged.
    logging: bool = False


@dataclass(frozen=True)
class Origin:
    source: Source
    reading: CountsCandidate
    checked: Counts
    #: Whether these are the counts of the stored fit; None if that cannot be told.
    is_fitted: bool | None
    #: That fit's columns of obs, unless it is of other counts.
    cells: CellFields | None


def origin_of(source: Source, request: Request) -> Origin:
    """Find the counts and depths behind a matrix, or raise a refusal that says why there are none.

    Unless `strict`, a matrix that nothing reproduces is taken for counts if it can be, and
    otherwise stands for the counts that are kept.
    """
    require_choice(request.values, get_args(ValueKind), "values")
    given = None if request.depth_key is None else read_depth(source, request.depth_key)
    known = Evidence(source, request.key, request.n_jobs, given.values if given else None)
    survey, reading = known.survey(source), None
    if request.values in ("auto", "reads") or (request.by_genes and request.values == "counts"):
        reading = _normalised(survey, known)
        if reading is None and request.by_genes:
            reading = _scaled(survey, known, request)
    reading = reading or _unexplained(survey, known, request, given)
    if reading.unsure is not None:
        warn(
            "Counts were recovered from normalised values, but "
            f"{some_cells(reading.unsure, source.obs_names)} have too few genes to be sure of "
            "their scale, and were given the smallest counts that fit. Pass the raw counts, or "
            "give the library sizes as depth_key."
        )
    if request.strict and reading.scaling.of_each_row(reading.place.rows.largest).max() == 1:
        msg = "the values are all 0 or 1, not counts"
        raise RefusalError(msg)
    if request.values == "rates":
        reading = _from_rates(reading, given, request.target_sum or 1e6)

    fitted, rows, place = known.is_fitted(reading), reading.place.rows, reading.place.source
    checked = Counts(reading.counts, reading.totals, reading.totals, reading.whole, place.layer)
    if given is not None:
        own_unit = (request.target_sum or OWN_UNIT) < OWN_UNIT
        depth = check_depth(given, reading.totals, source, own_unit=own_unit)
        checked = replace(checked, depth=depth, depth_given=True, n_genes=checked.counts.shape[1])
    else:
        checked = _with_depths(checked, reading, known, request, fitted=fitted)
    if source.adata is not None:
        picked = rows.picked_gene.astype(int), reading.scaling.of_each_row(rows.picked)
        checked = replace(checked, fingerprint=make_fingerprints(place.var_names, *picked))
    return Origin(source, reading, checked, fitted, None if fitted is False else known.cells)


def _normalised(survey: MatrixSummary, known: Evidence) -> CountsCandidate | None:
    """Try the matrix itself, the kept counts row by row, and counts recovered from it."""
    if (plain := known.plain(survey)) or not survey.sample.summary.plausible:
        return plain
    bases = [None, *log_bases(survey.sample.block, known.adata)]
    kept = (by_rows(survey, reading, bases) for reading in known.in_layers())
    if found := next(filter(None, kept), None):
        return found
    found = known.recovered(survey)
    return None if found and _was_edited(found, known) else found


def _was_edited(recovered: CountsCandidate, known: Evidence) -> bool:
    """Values with the divisors that were noted, but not the counts that were kept, are edits."""
    if known.size_factor is None or (kept := next(known.in_layers(), None)) is None:
        return False
    same = np.isclose(recovered.divisor, known.size_factor, rtol=1e-4, atol=0)  # type: ignore[arg-type]
    return bool(same.mean() > _CHANCE and kept.totals.all(where=recovered.totals > 0))


def _elsewhere(known: Evidence) -> Iterator[CountsCandidate]:
    if known.adata is not None and known.source.layer and known.adata.X is not None:
        yield from filter(None, [_normalised(known.survey(find_source(known.adata)), known)])
    yield from known.kept()


def _scaled(survey: MatrixSummary, known: Evidence, request: Request) -> CountsCandidate | None:
    """Try the counts of the other matrices gene by gene."""
    tried = (
        by_genes(survey, each, known.divisors(each), request.genes, any_rise=not request.strict)
        for each in _elsewhere(known)
        if not _has_filled_rows(each, survey, known)
    )
    return next(filter(None, tried), None)


def _has_filled_rows(reading: CountsCandidate, survey: MatrixSummary, known: Evidence) -> bool:
    """A join fills a missing layer with zeros. Cells that are truly empty stay alike."""
    empty = reading.place.rows.total == 0
    if not empty.any() or known.cells is not None:
        return False
    rows = survey.rows
    return not np.allclose(rows.total[empty], rows.total[empty][0], rtol=1e-4, atol=1e-3)


def _unexplained(
    survey: MatrixSummary, known: Evidence, request: Request, given: Depth | None
) -> CountsCandidate:
    source = survey.source
    try:
        require_counts(survey, given, request.values, guess=not request.strict)
    except RefusalError:
        if not request.by_genes or source.layer or source.is_raw or request.strict:
            if request.strict and next(known.kept(), None):
                msg = f"{source.name} has been changed in a way that the counts cannot follow"
                raise RefusalError(msg) from None
            raise
        kept = [each for each in known.kept() if not _has_filled_rows(each, survey, known)]
        if not kept:
            raise
        return replace(max(kept, key=lambda r: bool(known.is_fitted(r))), reproduces=False)
    if request.by_genes and request.values == "auto" and (other := next(known.kept(), None)):
        name = other.place.source.name
        warn(f"{name} does not reproduce {source.name}, so the latter is taken for the counts.")
    return as_it_is(survey)


def _with_depths(
    checked: Counts,
    reading: CountsCandidate,
    known: Evidence,
    request: Request,
    *,
    fitted: bool | None,
) -> Counts:
    """The user's `depth_key`, else the divisor that the matrix shows, else the library sizes."""
    record, totals, n_genes = known.record, reading.totals, checked.counts.shape[1]
    stored = known.stored if fitted is not False else []
    stored = [each for each in stored if each.all(where=totals > 0)]
    if record is None:  # they may be in a unit of the user's own
        stored = [each for each in stored if each.sum() > totals.sum() / 2]
    elif request.target_sum is not None:
        same_unit = (record.options.value_options.target_sum < OWN_UNIT) == (
            request.target_sum < OWN_UNIT
        )
        stored *= same_unit
    before = record.n_genes if record else 0
    dropped = not 0 < before <= n_genes
    inherited = bool(stored and record and record.depth_given and request.target_sum is None)

    shown = reading.reproduces and not is_flat(reading.divisor, totals)
    if shown:
        columns = chain(known.usual, known.raw_depths(reading))
        depth = follow_factors(reading.divisor, totals, columns, stored)
    elif (
        (request.strict or request.as_shown)
        and reading.reproduces
        and (reading.logged or request.logging)
    ):
        depth = np.full(totals.size, totals.mean())
    else:
        sizes = (
            each
            for each in stored
            if (dropped or not reading.reproduces)
            and not is_flat(each, totals)
            and (fitted or before or (each >= 0.999 * totals).all())
        )
        depth = next(chain(sizes, known.raw_depths(reading), [totals]))
    # Normalising again after genes were dropped says that the older depths no longer hold.
    if inherited := inherited and not (before > n_genes and shown and depth is totals):
        depth = stored[0]
    if np.array_equal(depth, totals):
        return replace(checked, n_genes=n_genes, depth_given=inherited)
    return replace(checked, depth=depth, n_genes=before, depth_given=inherited)


def _from_rates(rates: CountsCandidate, given: Depth | None, target_sum: float) -> CountsCandidate:
    """Rates are per whatever all rows add up to; after genes were dropped, per `target_sum`."""
    if given is None:
        msg = 'values="rates" needs depth_key: rates do not tell how deep each sample is.'
        raise RefusalError(msg)
    if target_sum >= OWN_UNIT and given.are_size_factors(rates.totals):
        msg = f'values="rates" needs library sizes in reads, and {given.name} holds size factors.'
        raise RefusalError(msg)
    unit, rough = rates.place.rows.common_total, rates.place.rows.rough_total
    if unit is None and rough and rough < target_sum / 3:
        unit = rough
    if unit is None or np.isclose(unit, target_sum, rtol=1e-3):
        unit = target_sum
    factor: Floats = given.values / unit
    return replace(rates, totals=rates.totals * factor, whole=False, scaling=RowScaling(factor))
