import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from unlap.plots.labels import spread_apart


@pytest.mark.parametrize("count", [1, 2, 40])
def test_labels_are_spread_by_isotonic_regression(count):
    at, steps = np.sort(np.random.default_rng(count).uniform(0, 30, count)), np.arange(count)
    assert spread_apart(at, 1.0, (-100, 100)) == pytest.approx(isotonic_regression(at - steps).x + steps)
