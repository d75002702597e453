"""What the drop-in notes of the steps that change X. Each note is a hint, which is verified."""

from typing import NamedTuple

from anndata import AnnData

from .records import in_memory

#: The column of obs with what each row of counts was divided by before log1p.
SIZE_FACTOR = "lag_size_factor"
#: The entry of uns that lists the calls of `regress_out` and `combat` since log1p.
CORRECTIONS = "lag_corrections"


class Correction(NamedTuple):
    #: "regress_out" or "combat".
    step: str
    keys: list[str]


def note_correction(adata: AnnData, correction: Correction) -> None:
    listed = [*read_corrections(adata), correction]
    adata.uns[CORRECTIONS] = {str(k): each._asdict() for k, each in enumerate(listed)}


def read_corrections(adata: AnnData) -> list[Correction]:
    stored = in_memory(adata.uns.get(CORRECTIONS, {}))
    entries = [stored[key] for key in sorted(stored, key=int)]
    return [Correction(str(each["step"]), list(map(str, each.get("keys", ())))) for each in entries]
