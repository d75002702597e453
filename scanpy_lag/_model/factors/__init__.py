"""The multivariate prior: loadings, and the values around them. It may import `fit` and below."""
