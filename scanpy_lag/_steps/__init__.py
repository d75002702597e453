"""The steps that `sl` and the import share: logs, variable genes, PCA, and tests of groups."""
