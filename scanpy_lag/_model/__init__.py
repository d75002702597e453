"""The statistical model, on arrays alone. Nothing here knows of AnnData, Dask or plots.

Read `paper.py` first: it states the model, the mode and the paper's fit. The rest computes the same
things quickly, or builds on them.

    paper.py          the model, in plain NumPy
    observations.py   what a fit takes: counts, offsets, covariates and batches
    parameters.py     what a fit gives: mu and σ² for each gene
    design.py         the covariates of the prior mean
    block_matrix.py   how counts are read: in passes over blocks of rows
    row_scaling.py    how a normalised or logged block is turned back into counts
    compress/         from a gene's many cells to a few weighted points
    fit/              from those points to the gene's prior
    values/           from counts and a prior to latent logs and their errors
    pca/              depth-aware PCA
    shared_neighbours.py   the edge weights with which a graph of that PCA is clustered
    genes/            variable genes, marker genes and correlations
    samples/          the test across samples
    batches/          batch effects
    factors/          the prior with factors that genes share
    kernels/          compilation, special functions and threads

All logs are natural logs. A cell's *offset* is its depth in the unit of the rates. A cell is
*empty* if its offset is 0, and then takes no part in a fit.
"""
