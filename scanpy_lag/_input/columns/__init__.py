"""Depths, covariates, groups and genes from obs and var. It may import `source`."""
