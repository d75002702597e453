"""What a matrix is, and which counts lie behind it: the cases, which are tried in order.

The rule is that a step works on the counts that reproduce its matrix. Each case gives those counts,
with the `kind` of the matrix, or None if it does not apply. docs/input.md has the list for users.

So a matrix is known to be logged by its values, and never by `uns["log1p"]`, which outlives them.
Either its rows are the logs of counts that the object keeps (`verify/rows.py`), or undoing a log
gives counts that are whole, or those of the stored fit (`recover/from_values.py`). Both scanpy's
log1p and our damped one are tried. The `kind` is then "logged", as it is for the latent logs in the
layer of `latent_log`. If no counts are found, `objections.py` goes by the look of the values, but
only to word its refusal.

Every case gets the `search`. Its `summary` describes the matrix, by a few numbers for each row and
a sample of whole rows; they are `plausible` if all values are finite and not negative. Its `stored`
is what earlier calls left in obs and uns, and its `kept` methods give the counts of the object's
other matrices.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from scanpy import logging

from .._messages import RefusalError
from .._model.types import Floats
from .counts import Counts, as_it_is
from .objections import require_counts
from .recover.from_values import logs_to_try, read_as_counts, undo_normalising
from .recover.invert import invert, invert_scaled, possible_writers
from .search import Search
from .verify.genes import by_damped_logs, by_genes, by_ranks, by_written_values
from .verify.rows import by_rows

Case = Callable[[Search], Counts | None]

#: The share of cells whose divisor may equal the noted one by chance, although the counts are new.
_SAME_DIVISOR_BY_CHANCE = 0.1


def latent_logs(search: Search) -> Counts | None:
    """The matrix is what a stored fit wrote, which can be inverted.

    Counts that the object still has are tried first, since that takes only a sample of rows.
    """
    for written in possible_writers(search.summary, search.stored):
        for kept in chain(_counts_behind_x(search), search.kept_in_layers()):
            if found := by_written_values(search, kept, written, may_be_scaled=False):
                return found
        if found := invert(search.summary, written, search.stored):
            return found
    return None


def raw_counts(search: Search) -> Counts | None:
    """The matrix is whole counts, or the very values that the stored fit took for counts."""
    return read_as_counts(search.summary, search.stored)


def normalised_from_kept_counts(search: Search) -> Counts | None:
    """Each row is that of a layer of counts, divided by one number and perhaps logged."""
    if not search.summary.sample.summary.plausible:
        return None
    for kept in search.kept_in_layers():
        if found := by_rows(search.summary, kept, logs_to_try(search.summary, search.stored)):
            return found
    return None


def normalised_and_recoverable(search: Search) -> Counts | None:
    """Undoing the normalisation and the log gives counts."""
    found = undo_normalising(search.summary, search.stored, search.user_depth)
    return None if found is None or _was_edited(found, search) else found


def scaled_from_kept_counts(search: Search) -> Counts | None:
    """Each gene is what `scale`, `regress_out` or `combat` make of another matrix's counts."""
    for other in chain(_counts_behind_x(search), search.kept(), search.kept_in_latent_layers()):
        if not _lacks_some_cells(other, search) and (found := _verify_scaled(other, search)):
            return found
    return None


def scaled_from_latent_logs(search: Search) -> Counts | None:
    """No counts are kept, but the matrix is latent logs after a `scale` that did not clip."""
    for written in possible_writers(search.summary, search.stored):
        if found := invert_scaled(search.summary, written, search.stored):
            return found
    return None


#: The cases in which the counts are known to reproduce the matrix. The first that applies wins.
VERIFIED_CASES: tuple[Case, ...] = (
    latent_logs,
    raw_counts,
    normalised_from_kept_counts,
    normalised_and_recoverable,
    scaled_from_kept_counts,
    scaled_from_latent_logs,
)


def assumed_to_be_counts(search: Search) -> Counts:
    """No case above applies, but the matrix behaves like fractional counts, or is said to be."""
    require_counts(search.summary, search.user_depth, search.values)
    return as_it_is(search.summary)


def changed_beside_kept_counts(search: Search) -> Counts | None:
    """No counts reproduce X, which was imputed or replaced, but the object keeps some."""
    usable = [kept for kept in search.kept() if not _lacks_some_cells(kept, search)]
    if not (search.source.is_x and usable):
        return None
    of_stored_fit = [kept for kept in usable if kept.compare_with_spot_checks() == "same"]
    kept = (of_stored_fit or usable)[0]
    return kept.behind("changed", kept.divisor)


def choose_counts(search: Search) -> Counts:
    """Go through the cases, or raise a refusal that says why the matrix has no counts."""
    for case in () if _is_declared(search) else VERIFIED_CASES:
        if found := case(search):
            break
    else:
        try:
            case, found = assumed_to_be_counts, assumed_to_be_counts(search)
        except RefusalError:
            case, found = changed_beside_kept_counts, changed_beside_kept_counts(search)
            if found is None:
                raise
    logging.debug(f"scanpy_lag: the counts of {search.source.name}: {case.__name__}")
    return found


def _is_declared(search: Search) -> bool:
    """Tell whether the user has said what the values are, so that no transform is looked for."""
    if search.values == "counts":  # but an X that we have logged is not the counts
        return not (search.source.is_x and search.stored.notes.size_factor is not None)
    return search.values == "rates"


def _was_edited(recovered: Counts, search: Search) -> bool:
    """Tell whether the user changed some values after we logged them.

    The rows then have the divisors that we noted in obs, but no longer the counts that were kept.
    """
    noted = search.stored.notes.size_factor
    if noted is None or recovered.divisor is None:
        return False
    kept = next(search.kept_in_layers(), None)
    if kept is None:
        return False
    same_divisor = np.isclose(recovered.divisor, noted, rtol=1e-4, atol=0)
    has_all_cells = kept.totals.all(where=recovered.totals > 0)
    return bool(same_divisor.mean() > _SAME_DIVISOR_BY_CHANCE and has_all_cells)


def _counts_behind_x(search: Search) -> Iterator[Counts]:
    """Give the counts behind X, if the search is about a layer and X has any."""
    if not search.source.layer or search.stored.x.matrix is None:
        return
    in_x = replace(search, summary=search.summary.of(search.stored.x))
    for case in (raw_counts, normalised_from_kept_counts, normalised_and_recoverable):
        if found := case(in_x):
            yield found
            return


def _verify_scaled(counts: Counts, search: Search) -> Counts | None:
    """Tell what the matrix was scaled from: our logs of these counts, scanpy's, or latent logs."""
    found = by_damped_logs(search, counts)
    if found := found or by_genes(search, counts, _possible_divisors(counts, search)):
        return found
    for written in possible_writers(search.summary, search.stored):
        if found := by_written_values(search, counts, written, may_be_scaled=True):
            return found
    return by_ranks(search, counts, search.stored.notes.divisors_of_unknown_logs)


def _possible_divisors(counts: Counts, search: Search) -> Iterator[Floats]:
    """Give what the rows may have been divided by before scaling, up to a common factor."""
    stored = search.stored
    if stored.notes.size_factor is not None:
        yield stored.notes.size_factor
    if counts.divisor is not None:
        yield counts.divisor
    if stored.cells is not None:
        yield stored.cells.library_size
    yield counts.totals
    yield from stored.depth_columns
    yield np.ones(counts.totals.size)
    if raw := search.kept_in_raw():
        yield raw.totals if raw.divisor is None else raw.divisor


def _lacks_some_cells(kept: Counts, search: Search) -> bool:
    """Tell whether a join filled this layer with zeros, for samples that did not have it.

    Cells that truly have no counts would all look alike in the caller's matrix too.
    """
    empty = kept.holder.rows.total == 0
    if not empty.any() or search.stored.cells is not None:
        return False
    sums = search.summary.rows.total[empty]
    return not np.allclose(sums, sums[0], rtol=1e-4, atol=1e-3)
