"""`python -m scanpy_lag [counts]`: run the transform, say what it found, and draw it."""

from ._cli.command import main

if __name__ == "__main__":
    main()
