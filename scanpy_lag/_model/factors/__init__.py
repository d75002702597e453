"""The prior with factors, whose mean for a cell is mu + W u.

prior.py         the steps of the fit, for given factors u; start here
log_counts.py    the log count that this prior expects of each gene in each cell
loadings.py      each gene's regression on the factors, which gives W
cell_groups.py   the groups of cells that make the curvature of that regression cheap
ridge.py         one Newton step of it, and the evidence for the loadings
residual.py      mu and σ², once W is known
values.py        the latent logs and their error bars
"""
