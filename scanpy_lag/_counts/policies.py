"""How far each kind of caller may go to find counts. A caller picks one of the named policies.

"The import" is `scanpy_lag.scanpy`. It can always leave a step to scanpy, so it never guesses.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    #: Look for the counts in other layers and in `.raw` if the matrix was scaled or corrected.
    accepts_scaled: bool
    #: If no counts reproduce the matrix, make the best guess and warn, instead of refusing.
    may_guess: bool
    #: Go by the arguments of this call, and not by the `depth_key` and unit of the stored fit.
    starts_afresh: bool = False
    #: Model just what scanpy would see: do not normalise unless the user did, and do not keep a
    #: prior that was fitted to more cells.
    mirrors_scanpy: bool = False
    #: Treat the matrix as logged, because the caller is about to log it.
    about_to_log: bool = False
    #: The caller replaces the matrix by its logs, so it must not be sent to a layer of counts.
    overwrites: bool = False
    #: Take fractional values for counts, with a warning, even if the caller may not guess.
    accepts_fractions: bool = False
    #: Warn if the matrix was corrected, because the counts that are read instead were not.
    warns_of_corrections: bool = False


#: `latent_log`: the matrix is counts, perhaps normalised or logged.
TRANSFORM = Policy(accepts_scaled=False, may_guess=True, starts_afresh=True)
#: `sl.pp.log1p`, which also refuses a matrix that is logged.
LOG1P = Policy(accepts_scaled=False, may_guess=True, starts_afresh=True, overwrites=True)
#: `latent_log` after the import's `log1p`, which kept the counts: X may have been scaled since.
TRANSFORM_AFTER_THE_IMPORT = Policy(accepts_scaled=True, may_guess=True, starts_afresh=True)

#: The other functions of `sl.pp`, `sl.tl` and `sl.pl`.
STEP = Policy(accepts_scaled=True, may_guess=True, warns_of_corrections=True)
#: One of those that makes its own correction, as `pca` does with `batch_key` or `reference`.
CORRECTING_STEP = Policy(accepts_scaled=True, may_guess=True)
#: The test on samples, when it looks in `.raw` for genes that were dropped. It can do without them.
GENES_OF_RAW = Policy(accepts_scaled=False, may_guess=False)

#: The layer of `latent_log`, when it has been scaled or its counts are gone.
LATENT_LAYER = Policy(accepts_scaled=True, may_guess=False)

#: The import's variable genes, PCA, tests and `ingest`.
IMPORT_STEP = Policy(accepts_scaled=True, may_guess=False, mirrors_scanpy=True)
#: One of those where the user insists on our method, as with `method="lag"`.
INSISTED_IMPORT_STEP = Policy(
    accepts_scaled=True, may_guess=True, mirrors_scanpy=True, warns_of_corrections=True
)
#: The import's `normalize_total`. By calling it, the user says that the values are counts.
IMPORT_NORMALISE = Policy(
    accepts_scaled=False, may_guess=False, mirrors_scanpy=True, accepts_fractions=True
)
#: The import's `scale`, `regress_out` and `combat`, which keep the counts.
IMPORT_TRANSFORM = Policy(accepts_scaled=False, may_guess=False, mirrors_scanpy=True)
#: The import's `log1p`, which also fits the prior.
IMPORT_LOG1P = Policy(accepts_scaled=False, may_guess=False, mirrors_scanpy=True, about_to_log=True)
