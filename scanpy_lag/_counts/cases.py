"""Which counts lie behind a matrix: the cases, in the order in which they are tried.

The rule is that a step works on the counts that reproduce its matrix. Each case gives those
counts, or None if it does not apply. docs/input.md has the same list for users.

Every case gets the `search`:

- `search.summary` describes the matrix, by a few numbers for each row and a sample of whole rows.
- `search.kept` has the counts that the object keeps elsewhere: in a layer such as "counts", or in
  `.raw`.
- `search.hints` is what earlier calls stored in obs and uns, such as the divisor of each row.
- `search.policy` says how far the caller may go: see `policies.py`.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from anndata import AnnData
from scanpy import logging

from .._input.source import find_source
from .._messages import RefusalError, warn
from .._model.types import Floats
from .._store.log1p_record import read_divisor
from .advice.joined_values import warn_of_mixed_priors
from .candidate import CountsCandidate, as_it_is
from .recover.from_values import logs_to_try, read_as_counts, undo_normalising
from .recover.invert import invert, invert_scaled
from .recover.written_values import possible_writers
from .search import Search
from .summary import FEW_ROWS
from .verify.genes import by_damped_logs, by_genes, by_ranks, by_written_values
from .verify.rows import by_rows

Case = Callable[[Search], CountsCandidate | None]

#: The share of cells whose divisor may equal the noted one by chance, although the counts are new.
_SAME_DIVISOR_BY_CHANCE = 0.1


def our_own_values(search: Search) -> CountsCandidate | None:
    """The matrix is what `latent_log` or `sl.pp.log1p` wrote, and either can be inverted.

    Counts that the object still has are tried first, since that takes only a sample of rows.
    """
    for written in possible_writers(search.summary):
        for kept in chain(_counts_behind_x(search), search.kept.in_layers()):
            found = by_written_values(
                search.summary, kept, written, search.genes, may_be_scaled=False
            )
            if found:
                return found
        if found := invert(search.summary, written, search.hints):
            return found
    return None


def raw_counts(search: Search) -> CountsCandidate | None:
    """The matrix is whole counts, or the very values that the stored fit took for counts."""
    return read_as_counts(search.summary, search.hints)


def normalised_from_kept_counts(search: Search) -> CountsCandidate | None:
    """Each row is that of a layer of counts, divided by one number and perhaps logged."""
    if not search.summary.sample.summary.plausible:
        return None
    logs = logs_to_try(search.summary, search.hints)
    for kept in search.kept.in_layers():
        if found := by_rows(search.summary, kept, logs):
            return found
    return None


def normalised_and_recoverable(search: Search) -> CountsCandidate | None:
    """Undoing the normalisation and the log gives counts."""
    found = undo_normalising(search.summary, search.hints)
    return None if found is None or _was_edited(found, search) else found


def scaled_from_kept_counts(search: Search) -> CountsCandidate | None:
    """Each gene is what `scale`, `regress_out` or `combat` make of another matrix's counts."""
    if not search.policy.accepts_scaled:
        return None
    for other in chain(_counts_behind_x(search), search.kept, search.kept.in_latent_layers()):
        if not _lacks_some_cells(other, search) and (found := _verify_scaled(other, search)):
            return found
    return None


def scaled_from_our_own_values(search: Search) -> CountsCandidate | None:
    """No counts are kept, but the matrix is our own values after a `scale` that did not clip."""
    if not search.policy.accepts_scaled:
        return None
    for written in possible_writers(search.summary):
        if found := invert_scaled(search.summary, written, search.hints):
            return found
    return None


def assumed_to_be_counts(search: Search) -> CountsCandidate | None:
    """Nothing reproduces the matrix, but it could be counts itself, such as fractional ones."""
    if search.objection is not None:
        return None
    if search.policy.accepts_scaled and search.values == "auto":
        kept = next(iter(search.kept), None)
        if kept is not None:
            warn(
                f"{kept.holder.name} does not reproduce {search.source.name}, so the latter "
                "is taken for the counts."
            )
    return as_it_is(search.summary)


def kept_counts_stand_in(search: Search) -> CountsCandidate | None:
    """X was imputed or replaced, so the kept counts are read instead. The caller warns of that."""
    warn_of_mixed_priors(search.source, is_reproduced=False)  # which may be why nothing fits
    is_x = search.source.layer is None and not search.source.is_raw
    if not (is_x and search.policy.accepts_scaled and search.policy.may_guess):
        return None
    usable = [kept for kept in search.kept if not _lacks_some_cells(kept, search)]
    if not usable:
        return None
    compare = search.hints.compare_with_stored_fit
    of_stored_fit = [kept for kept in usable if compare(kept) == "same"]
    return replace((of_stored_fit or usable)[0], reproduces=False, log=None)


#: Which counts lie behind a matrix. The first case that applies wins.
COUNTS_CASES: tuple[Case, ...] = (
    our_own_values,
    raw_counts,
    normalised_from_kept_counts,
    normalised_and_recoverable,
    scaled_from_kept_counts,
    scaled_from_our_own_values,
    assumed_to_be_counts,
    kept_counts_stand_in,
)
#: With `values="counts"` or `values="rates"`, the user has ruled out all cases but these.
_WITHOUT_A_TRANSFORM: tuple[Case, ...] = (assumed_to_be_counts, kept_counts_stand_in)


def choose_counts(search: Search) -> CountsCandidate:
    """Go through the cases, or raise a refusal that says why the matrix has no counts."""
    for case in _WITHOUT_A_TRANSFORM if search.takes_values_as_they_are else COUNTS_CASES:
        if found := case(search):
            logging.debug(f"scanpy_lag: the counts of {search.source.name}: {case.__name__}")
            return found
    if not search.policy.may_guess and next(iter(search.kept), None):
        msg = f"{search.source.name} has been changed in a way that the counts cannot follow"
        raise RefusalError(msg)
    assert search.objection is not None  # or `assumed_to_be_counts` would have applied
    raise search.objection


def _was_edited(recovered: CountsCandidate, search: Search) -> bool:
    """Tell whether the user changed some values after the import had normalised them.

    The rows then have the divisors that the import noted, but no longer the counts that it kept.
    """
    noted = search.hints.size_factor
    if noted is None or recovered.divisor is None:
        return False
    kept = next(search.kept.in_layers(), None)
    if kept is None:
        return False
    same_divisor = np.isclose(recovered.divisor, noted, rtol=1e-4, atol=0)
    has_all_cells = kept.totals.all(where=recovered.totals > 0)
    return bool(same_divisor.mean() > _SAME_DIVISOR_BY_CHANCE and has_all_cells)


def _counts_behind_x(search: Search) -> Iterator[CountsCandidate]:
    """Give the counts behind X, if the step is about a layer and X has any."""
    adata = search.source.adata
    if adata is None or not search.source.layer or adata.X is None:
        return
    in_x = replace(search, summary=search.hints.summarise(find_source(adata)))
    for case in (raw_counts, normalised_from_kept_counts, normalised_and_recoverable):
        if found := case(in_x):
            yield found
            return


def _verify_scaled(counts: CountsCandidate, search: Search) -> CountsCandidate | None:
    """Tell what the matrix was scaled from: scanpy's logs of these counts, or our own values."""
    summary, genes, hints = search.summary, search.genes, search.hints
    if found := by_damped_logs(summary, counts, hints.size_factor, hints.damping, genes):
        return found
    if found := by_genes(summary, counts, _possible_divisors(counts, search), genes):
        return found
    for written in possible_writers(summary):
        if found := by_written_values(summary, counts, written, genes, may_be_scaled=True):
            return found
    return _verify_log1p_without_its_fit(counts, search)


def _verify_log1p_without_its_fit(
    counts: CountsCandidate, search: Search
) -> CountsCandidate | None:
    """Go by each gene's order of values, where the function of `sl.pp.log1p` is no longer known.

    `anndata.concat` drops the stored function but keeps the divisors, as 0.4's later fits did.
    Releases up to 0.3 stored neither, and their values can be told only by having no zeros.
    """
    adata: AnnData = search.source.adata
    summary, record = search.summary, search.hints.record
    if record is not None and record.log1p is not None and adata.n_obs <= record.n_cells:
        return None  # the function is known, and has not given these values
    if (divisor := read_divisor(adata, search.hints.key)) is not None:
        return by_ranks(summary, counts, [divisor], search.genes)
    has_filled_zeros = summary.sample.block.nnz > counts.take(FEW_ROWS).nnz
    if search.policy.may_guess and has_filled_zeros:
        return by_ranks(summary, counts, _possible_divisors(counts, search), search.genes)
    return None


def _possible_divisors(candidate: CountsCandidate, search: Search) -> Iterator[Floats]:
    """Give what the rows may have been divided by before scaling, up to a common factor."""
    hints = search.hints
    if hints.size_factor is not None:
        yield hints.size_factor
    if candidate.divisor is not None:
        yield candidate.divisor
    yield from hints.stored_depths
    yield candidate.totals
    yield from hints.depth_columns
    yield np.ones(candidate.totals.size)
    if raw := search.kept.in_raw():
        yield raw.totals if raw.divisor is None else raw.divisor


def _lacks_some_cells(kept: CountsCandidate, search: Search) -> bool:
    """Tell whether a join filled this layer with zeros, for samples that did not have it.

    Cells that truly have no counts would all look alike in the step's matrix too.
    """
    empty = kept.summary.rows.total == 0
    if not empty.any() or search.hints.cells is not None:
        return False
    sums = search.summary.rows.total[empty]
    return not np.allclose(sums, sums[0], rtol=1e-4, atol=1e-3)
