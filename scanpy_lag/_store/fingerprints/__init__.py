"""Small records by which we know counts, priors and results again, after users have worked on them.

| The question                            | Fingerprint         | Stored in                |
|-----------------------------------------|---------------------|--------------------------|
| Are a cell's counts those of the fit?   | `make_spot_checks`  | `obs["lag_spot_check"]`  |
| Did joined cells have the same prior?   | `make_prior_checks` | `obs["lag_prior_check"]` |
| Were cells or genes dropped or added?   | `fit_checksum`      | `uns["lag"]["checksum"]` |
| Do two matrices hold the same counts?   | `row_checksums`     | Nowhere                  |
| Do two embeddings have the same axes?   | `axes_checksum`     | `uns["lag_harmony"]`     |
| Is this the embedding or graph we made? | `fingerprint_of`    | The result's own record  |

The first two, in `cells.py`, follow each cell through subsetting and joining. The next three, in
`checksums.py`, change with any change. The last, in `results.py`, survives subsetting too.

All but `row_checksums` are part of the stored format, so the way to compute them cannot change.
"""
