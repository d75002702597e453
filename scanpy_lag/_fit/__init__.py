"""From counts to a fit.

A `Model` is counts with the options to fit them by. `genes.fit_genes` turns it into a `Fit`, from
which `values.py` computes the latent logs and `fields.py` lists what to store. Steps that come
after a fit, such as PCA, start from `find_step_input.py`, and `reuse.py` decides whether they
refit.
"""
