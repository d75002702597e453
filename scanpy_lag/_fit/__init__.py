"""From counts to a fitted model.

A `Model` is counts with the options to fit them by. `genes.fit_genes` gives it a prior, from which
`values.py` computes the latent logs and `fields.py` lists what to store. A step such as PCA gets
its model from `reuse.model_of`, which decides whether the stored prior still holds.
"""
