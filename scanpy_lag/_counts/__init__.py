"""Which counts and depths lie behind a matrix.

Users pass raw counts, but also values that were normalised, logged or scaled. `find.find_counts`
turns any of these into `Counts`, which also say what the matrix is and whether they are exact. It
does not know who is calling: the caller decides whether that answer will do.

- `cases.py` lists what a matrix can be, and `objections.py` why it may not be counts.
- `recover/` computes counts back from normalised values, logs, or latent logs.
- `verify/` checks that counts which the object keeps elsewhere reproduce the matrix.
- `depths/` chooses the depths that go with the counts.
- `misfit.py` notices counts and depths that do not suit the model.
"""
