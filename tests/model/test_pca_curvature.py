import numpy as np

from scanpy_lag._model.pca.curvature import is_curved


def test_a_bend_among_ordinary_cells_counts_and_a_rare_extreme_type_does_not():
    rng = np.random.default_rng(0)
    covariate, noise = rng.normal(size=500), rng.normal(size=(500, 20))
    assert not is_curved(covariate, noise + 5 * covariate[:, None])
    assert is_curved(covariate, np.column_stack([noise, noise[:, 0] + 3 * covariate**2]))
    covariate[:10] += 12
    of_the_type = noise[:, 0] + 30 * (np.arange(500) < 10)
    assert np.corrcoef(covariate**2, of_the_type)[0, 1] > 0.9
    assert not is_curved(covariate, np.column_stack([noise, of_the_type]))


def test_a_column_with_two_values_or_few_cells_has_no_square():
    noise = np.random.default_rng(0).normal(size=(500, 20))
    assert not is_curved(np.arange(500.0) % 2, noise)
    assert not is_curved(np.arange(10.0), noise[:10])
