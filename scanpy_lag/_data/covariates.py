from .._input.covariates import Covariate

__all__ = ["Covariate"]
