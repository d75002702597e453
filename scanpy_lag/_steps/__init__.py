"""The steps that follow a fit: variable genes, PCA, and tests of groups."""
