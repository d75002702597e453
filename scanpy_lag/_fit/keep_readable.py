"""Find the fits that must outlive a new one, because some matrix still holds their latent logs.

The rule is that what it takes to read a matrix lasts as long as that matrix does.
"""

from itertools import chain

from .._counts.counts import Counts
from .._counts.recover.invert import can_invert, possible_writers
from .._counts.search import Search
from .._counts.summary import MatrixSummary
from .._counts.verify.genes import by_written_values
from .._input.source import Source
from .._messages import RefusalError
from .._store.earlier_fits import FitPlace, places_of
from .._store.stored import Stored
from .._store.written_values import wrote_values


def fits_still_needed(counts: Counts, stored: Stored) -> set[FitPlace]:
    """Look at the fit under `stored.key`, which `counts` will replace, and at its earlier ones."""
    key, record = stored.key, stored.record
    places = places_of({k: each for k, each in stored.records.items() if each.first_key == key})
    if record is not None and wrote_values(record):
        places.append((key, key))  # last, so that no fit is kept twice
    sources = _matrices_that_may_be_ours(counts, stored) if places else []
    writers = (_find_writer(source, places, counts, stored) for source in sources)
    return {place for place in writers if place is not None}


def _matrices_that_may_be_ours(counts: Counts, stored: Stored) -> list[Source]:
    """Give X, `.raw` and the layers, but for those whose contents are known without a look."""
    # A fit's own layers are replaced with it, and other fits under their own keys are not affected.
    of_fits = {key + suffix for key in (stored.key, *stored.fit_keys) for suffix in ("", "_sd")}
    not_ours = set()
    if counts.is_integer:  # fractional "counts" may be our values, taken at the user's word
        not_ours.add(counts.holder.source.name)
        if counts.kind != "changed" and counts.written_by is None:
            not_ours.add(counts.source.name)
    sources = stored.all_sources()
    return [each for each in sources if each.layer not in of_fits and each.name not in not_ours]


def _find_writer(
    source: Source, places: list[FitPlace], counts: Counts, stored: Stored
) -> FitPlace | None:
    """Give the first of these fits whose values the matrix holds."""
    try:
        summary = MatrixSummary(source, counts.matrix.n_jobs, counts.holder.spot_checks)
    except RefusalError:  # a matrix of text, say
        return None
    search = Search(stored, summary)
    has_same_genes = counts.source.var_names.equals(source.var_names)  # type: ignore[union-attr]
    for place in places:
        for written in possible_writers(summary, stored, [place]):
            if can_invert(summary, written, stored):
                return place
            # Values that were clipped or corrected can only be verified against their counts.
            for other in chain([counts], search.kept_in_layers()) if has_same_genes else ():
                if by_written_values(search, other, written, may_be_scaled=True):
                    return place
    return None
