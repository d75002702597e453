from .._input.columns.covariates import Covariate

__all__ = ["Covariate"]
