"""Which counts and depths lie behind a matrix.

Users pass raw counts, but also values that were normalised, logged or scaled. `find.find_counts`
turns any of these into `Counts` that the model can take. It goes through the cases in `cases.py`.

- `recover/` computes counts back from normalised values, logs, or values that we wrote.
- `verify/` checks that counts which the object keeps elsewhere reproduce the matrix.
- `depths/` chooses the depths that go with the counts.
- `advice/` has the refusals and warnings about the input.
"""
