from .._store.named_prior import NamedPrior

__all__ = ["NamedPrior"]
