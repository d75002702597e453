"""Keep the default run quick, where a test repeats one costly path for many parameters."""

import pytest


def slow_except(values, *quick):
    """Give the values of one parameter, with all but those in `quick` marked as slow."""
    values = list(values)
    assert all(each in values for each in quick)
    return [pytest.param(each, marks=() if each in quick else pytest.mark.slow) for each in values]
