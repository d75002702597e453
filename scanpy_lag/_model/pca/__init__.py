"""Depth-aware PCA of the latent logs, without ever holding their dense matrix.

embedding.py     the steps, from counts to scores; start here
depth_model.py   how each gene's latent log responds to depth
curvature.py     whether a covariate that is regressed out needs its square too
rare_components.py   which components set a rare type apart, and are scaled up
axes.py          the principal axes
krylov.py        the eigensolver
low_rank.py      the latent logs as a sparse matrix plus one of low rank
probe_genes.py   the same form under a numeric covariate
wide_blocks.py   passes over that form
products.py      matrix products with one block of it
"""
