"""Read the arguments `use` and `out`, by which scanpy 1.13 names a matrix of an AnnData."""

from typing import Literal, NamedTuple

from .._messages import RefusalError


class Place(NamedTuple):
    """X, a layer, or an entry of obsm."""

    attribute: Literal["X", "layers", "obsm"]
    key: str | None = None

    @property
    def layer(self) -> str | None:
        return self.key if self.attribute == "layers" else None

    @property
    def obsm(self) -> str | None:
        return self.key if self.attribute == "obsm" else None


def read_place(accessor: object, argument: str) -> Place:
    """Read text such as "layers.counts", or an accessor such as `anndata.acc.A.layers["counts"]`.

    Accessors are told by the names of their classes, which older versions of anndata lack.
    """
    if isinstance(accessor, str):
        attribute, _, key = accessor.partition(".")
    else:
        classes = {each.__name__ for each in type(accessor).__mro__}
        attribute, key = "", getattr(accessor, "k", None) or ""
        if "LayerAcc" in classes:
            attribute = "layers" if key else "X"
        elif "MultiAcc" in classes and getattr(accessor, "dim", None) == "obs":
            attribute = "obsm"

    if attribute == "X" and not key:
        return Place("X")
    if attribute == "layers" and key:
        return Place("layers", key)
    if attribute == "obsm" and key:
        return Place("obsm", key)
    msg = f'{argument} is {accessor!r}. Give "X", "layers.NAME" or "obsm.NAME", or its accessor.'
    raise RefusalError(msg)
