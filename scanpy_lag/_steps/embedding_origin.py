"""Tell whether an entry of `obsm` is still our PCA, or Harmony's correction of it.

Users replace embeddings and leave `uns` as it is. So a note in `uns` counts only for an embedding
that matches the note's fingerprint, whatever key that embedding now has.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._fit.model import Model
from .._messages import RefusalError, warnings_as_log
from .._model.types import Floats, Ints
from .._store.fingerprints.checksums import axes_checksum
from .._store.fingerprints.results import Fingerprint, fingerprint_of, is_part_of
from .._store.migrations.results import upgraded_harmony_notes
from .._store.pca_record import PcaSpace, read_space
from .._store.records import in_memory
from .._store.stored import read_stored
from .as_in_scanpy import model_as_in_scanpy
from .projection import project

#: The entry of `uns` with a note for each of Harmony's results.
HARMONY_NOTES = "lag_harmony"
#: So many cells are compared with a fingerprint.
_COMPARED_CELLS = 4096
#: So many cells are projected again, to compare their scores with the stored ones.
_PROJECTED_CELLS = 100
#: An embedding without a fingerprint is another one if its root mean square difference from that
#: projection exceeds this share of the scores' standard deviation. Unrelated ones reach 1 or more.
_OTHER_EMBEDDING = 0.5


class EmbeddingOrigin(NamedTuple):
    """What is known of an embedding. The defaults describe one that is not ours."""

    #: Whether it comes from a PCA of ours that scaled down the components that are mostly noise.
    damped: bool = False
    #: The checksum of the PCA in whose axes it lies, if any.
    axes: int | None = None
    #: The columns of obs whose batches Harmony has removed from it.
    batch_keys: tuple[str, ...] = ()

    def note_for(self, embedding: Floats) -> dict[str, Any]:
        """Give the entries that a note needs to describe `embedding` as of this origin."""
        note: dict[str, Any] = {"damped": self.damped, "fingerprint": fingerprint_of(embedding)}
        note["batch_keys"] = list(self.batch_keys)
        return note if self.axes is None else note | {"axes": self.axes}


def embedding_origin(adata: AnnData, obsm_key: str) -> EmbeddingOrigin:
    """Find the note that describes `adata.obsm[obsm_key]`."""
    embedding = _some_cells(adata, obsm_key)
    if embedding is None:
        return EmbeddingOrigin()
    found = fingerprint_of(embedding)
    notes = list(_notes_with_fingerprints(adata))
    for fingerprint, origin in notes:
        if is_part_of(found, fingerprint):
            return origin
    # Notebooks flip components to match a published figure. That keeps distances, but not axes.
    for fingerprint, origin in notes:
        if is_part_of(found, fingerprint, ignore_signs=True):
            return origin._replace(axes=None)
    # A PCA whose record has no fingerprint is verified from the counts instead.
    uns_key = our_pca_key(adata, obsm_key)
    if uns_key is None or "fingerprint" in adata.uns[uns_key]["lag"]:
        return EmbeddingOrigin()
    may_be_ours = _may_be_reproduced(adata, obsm_key, uns_key)
    return origin_of_pca(adata.uns[uns_key]) if may_be_ours else EmbeddingOrigin()


def lies_in_pca(adata: AnnData, obsm_key: str, uns_key: str) -> bool:
    """Tell whether cells that are projected into our PCA `uns_key` are comparable to `obsm_key`."""
    return embedding_origin(adata, obsm_key).axes == origin_of_pca(adata.uns[uns_key]).axes


def origin_of_pca(record: Mapping[str, Any]) -> EmbeddingOrigin:
    """Describe the scores that belong to a record such as `uns["pca"]`."""
    axes = axes_checksum(in_memory(record["lag"]["loadings"]))
    return EmbeddingOrigin(damped="depth" in record["lag"], axes=axes)


def our_pca_key(adata: AnnData, obsm_key: str) -> str | None:
    """Give the key in `uns` that scanpy pairs with `obsm_key`, if that holds a PCA of ours."""
    uns_key = "pca" if obsm_key == "X_pca" else obsm_key
    return uns_key if _is_our_pca(adata.uns.get(uns_key)) else None


def pca_with_axes(adata: AnnData, axes: int | None) -> str | None:
    """Give the key in `uns` of the PCA whose axes have this checksum, if there is one."""
    ours = (key for key, record in adata.uns.items() if _is_our_pca(record))
    return next((key for key in ours if origin_of_pca(adata.uns[key]).axes == axes), None)


def project_some_cells(model: Model, space: PcaSpace) -> tuple[Ints, Floats]:
    """Project a few of the model's cells into `space`. Give their positions and their scores."""
    cells = _spread_over(model.counts.matrix.shape[0], _PROJECTED_CELLS)
    columns = [covariate.name for covariate in space.prior.covariates]
    if space.prior.batches is not None:
        columns.append(space.prior.batches.key)
    if space.regression is not None:
        columns.extend(space.regression.columns)
    return cells, project(model.take(cells, *columns), space).scores


def _is_our_pca(record: object) -> bool:
    if not isinstance(record, Mapping):
        return False
    return isinstance(record.get("lag"), Mapping) and "loadings" in record["lag"]


def _spread_over(n_cells: int, most: int) -> Ints:
    return np.linspace(0, n_cells - 1, min(n_cells, most)).astype(int)


def _some_cells(adata: AnnData, obsm_key: str) -> Floats | None:
    """Give some rows of an embedding, or None if it is not a dense matrix of floats."""
    if obsm_key not in adata.obsm or sparse.issparse(adata.obsm[obsm_key]):
        return None
    embedding = np.asarray(adata.obsm[obsm_key])
    if embedding.ndim != 2 or embedding.dtype.kind != "f":
        return None
    return embedding[_spread_over(adata.n_obs, _COMPARED_CELLS)]


def _notes_with_fingerprints(adata: AnnData) -> Iterator[tuple[Fingerprint, EmbeddingOrigin]]:
    for record in adata.uns.values():
        if _is_our_pca(record) and "fingerprint" in record["lag"]:
            yield in_memory(record["lag"]["fingerprint"]), origin_of_pca(record)
    for note in upgraded_harmony_notes(in_memory(adata.uns.get(HARMONY_NOTES, {})), adata):
        batch_keys = tuple(map(str, note.get("batch_keys", ())))
        yield (
            note["fingerprint"],
            EmbeddingOrigin(bool(note["damped"]), note.get("axes"), batch_keys),
        )


def _may_be_reproduced(adata: AnnData, obsm_key: str, uns_key: str) -> bool:
    """Tell whether the counts give these scores again. True if counts or genes are missing."""
    space, layer = read_space(adata, uns_key), adata.uns[uns_key]["params"].get("layer")
    try:
        genes = np.flatnonzero(space.prior.locate(adata.var_names, adata.n_vars) >= 0)
        if genes.size < len(space.embedding.loadings):
            return True
        with warnings_as_log():
            model = model_as_in_scanpy(read_stored(adata), layer, genes=genes)
            cells, again = project_some_cells(model, space)
    except RefusalError:
        return True
    stored = np.asarray(adata.obsm[obsm_key])[cells]
    again = again[:, : stored.shape[1]]
    if again.shape != stored.shape:
        return False
    return bool(np.sqrt(np.mean((again - stored) ** 2)) < _OTHER_EMBEDDING * again.std())
