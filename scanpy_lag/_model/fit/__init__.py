"""Learn each gene's prior from its points, which `compress` defines. Start at `prior.fit`.

prior.py        the choice of method, and the starting values
icm.py          the paper's iteration, compiled
marginal.py     the default method, by Newton steps
objective.py    what those steps maximise: a sum over a gene's points
information.py  the linear system of a step, under covariates
likelihood.py   the term of one point
"""
