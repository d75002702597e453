"""The record in `uns["pca"]["lag"]` that lets other cells be projected into a PCA."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import MissingKeyError
from .._model.parameters import Parameters
from .._model.pca.depth_model import DepthModel
from .._model.pca.embedding import Embedding
from .._model.types import Floats
from .batch_effects import BatchEffects
from .named_prior import GenePositions, NamedPrior
from .records import in_memory, read_covariates, require_known_format, store_covariates
from .value_options import ValueOptions


class ScoreRegression(NamedTuple):
    """The regression of PCA scores on numeric columns of obs, which stands in for `regress_out`.

    `terms(obs[columns]) @ coefficients` is subtracted from the scores.
    """

    columns: list[str]
    #: The columns' means.
    centre: Floats
    #: Terms × components.
    coefficients: Floats
    #: If there are terms for the squares too: each column's SD, or 0 if its square is left out.
    scale: Floats | None = None

    def terms(self, numbers: Floats) -> Floats:
        """Turn cells × columns into cells × terms. Each term has mean 0 in the cells of the PCA."""
        centred = numbers - self.centre
        if self.scale is None:
            return centred
        varies = self.scale > 0
        standardised = np.divide(centred, self.scale, out=0 * centred, where=varies)
        mean_square = np.where(varies, 1.0, 0.0)
        return np.hstack([centred, standardised**2 - mean_square])

    def to_record(self) -> dict[str, Any]:
        of_lines, of_squares = np.split(self.coefficients, [len(self.columns)])
        linear = {"columns": self.columns, "centre": self.centre, "coefficients": of_lines}
        if self.scale is None:
            return {"regression": linear}
        return {"regression": linear, "squares": {"scale": self.scale, "coefficients": of_squares}}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ScoreRegression":
        linear, squares = cls(**record["regression"]), record.get("squares")
        if squares is None:
            return linear
        coefficients = np.vstack([linear.coefficients, squares["coefficients"]])
        return linear._replace(coefficients=coefficients, scale=squares["scale"])


@dataclass(frozen=True)
class PcaSpace:
    """All that is needed to give a cell its scores in a PCA.

    It is stored in `uns`, and not in var or varm, so that it stays whole when genes are dropped.
    """

    prior: NamedPrior
    value_options: ValueOptions
    embedding: Embedding
    regression: ScoreRegression | None = None


def store_space(space: PcaSpace) -> dict[str, Any]:
    """Give the record of a space, in the oldest format version that can hold it."""
    prior, embedding = space.prior, space.embedding
    parameters = dict(vars(prior.parameters))
    if not prior.covariates:
        del parameters["beta"]  # zarr cannot store an array with no columns
    record = {
        "format_version": 1,
        "genes": np.asarray(prior.genes, dtype=object),
        "prior": parameters,
        "covariates": store_covariates(prior.covariates),
        "loadings": embedding.loadings.astype(np.float32),
        "centre": embedding.centre,
        "weight": embedding.weight,
        **space.value_options.to_dict(),
    }
    if embedding.depth is not None:
        depth_model = vars(embedding.depth)
        record["depth"] = {name: value for name, value in depth_model.items() if name != "prior"}
    if space.regression is not None:
        record |= space.regression.to_record()
        record["format_version"] = 3 if "squares" in record else 2
    if prior.batches is not None:
        arrays = {"effects": prior.batches.effects, "model": prior.batches.model}
        record |= {"format_version": 3, "batches": prior.batches.constants() | arrays}
    return record


def pca_keys(key_added: str | None) -> tuple[str, str, str]:
    """Give the keys in obsm, varm and uns under which scanpy stores a PCA."""
    return ("X_pca", "PCs", "pca") if key_added is None else (key_added, key_added, key_added)


def require_space(adata: AnnData, key: str, name: str) -> None:
    """Refuse an object without a PCA of ours in `uns[key]`. The message calls the object `name`."""
    if "lag" not in adata.uns.get(key, {}):
        msg = f'{name}.uns["{key}"] holds no PCA from scanpy_lag. Run sl.pp.pca({name}) first.'
        raise MissingKeyError(msg)


def read_space(reference: AnnData, key: str) -> PcaSpace:
    """Read the space of the PCA in `reference.uns[key]`."""
    require_space(reference, key, "reference")
    record = in_memory(reference.uns[key]["lag"])
    require_known_format(record["format_version"], f'reference.uns["{key}"]["lag"]')
    value_options = ValueOptions.from_dict(record)
    prior = _read_prior(record, value_options.target_sum)
    if not (pd.Index(record["genes"]).is_unique and reference.var_names.is_unique):
        prior = replace(prior, in_source=_gene_positions(reference, key, record))
    embedding = Embedding(
        loadings=record["loadings"].astype(float),
        centre=record["centre"],
        weight=record["weight"],
        depth=DepthModel(prior.parameters, **record["depth"]) if "depth" in record else None,
    )
    regression = ScoreRegression.from_record(record) if "regression" in record else None
    return PcaSpace(prior, value_options, embedding, regression)


def _read_prior(record: dict[str, Any], target_sum: float) -> NamedPrior:
    genes = pd.Index(record["genes"])
    no_coefficients = {"beta": np.zeros((len(genes), 0))}
    batches = None
    if record.get("batches"):
        stored = record["batches"]
        batches = BatchEffects.from_arrays(stored["effects"], stored["model"], stored)
    return NamedPrior(
        parameters=Parameters(**(no_coefficients | record["prior"])),
        genes=genes,
        target_sum=target_sum,
        covariates=read_covariates(record),
        batches=batches,
    )


def _gene_positions(adata: AnnData, key: str, record: dict[str, Any]) -> GenePositions | None:
    """Find the PCA's genes in its own object. Genes of one name are told apart by their loadings.

    `varm` has the same loadings as the record, and follows the genes through any subsetting.
    """
    varm_key = "PCs" if key == "pca" and "PCs" in adata.varm else key
    if varm_key not in adata.varm:
        return None
    in_varm = np.asarray(adata.varm[varm_key], np.float32)
    n_comps = min(in_varm.shape[1], record["loadings"].shape[1])
    in_varm, in_record = in_varm[:, :n_comps], record["loadings"][:, :n_comps]
    with_name: dict[str, list[int]] = {}
    for position, name in enumerate(adata.var_names):
        with_name.setdefault(name, []).append(position)

    positions = np.full(len(in_record), -1)
    for row, name in enumerate(record["genes"]):
        for position in with_name.get(name, []):
            if np.array_equal(in_varm[position], in_record[row]):
                positions[row] = position
                with_name[name].remove(position)
                break
    return GenePositions(adata.var_names, positions)
