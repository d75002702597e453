"""The paths under which release 0.1 pickled the parts of a prior. Nothing else may import it."""
