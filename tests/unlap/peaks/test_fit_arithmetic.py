"""The fit's own logarithm and linear algebra agree with numpy's."""

import numpy as np
import pytest

from unlap.peaks import likelihood


def test_the_logarithm_holds_nine_digits_at_every_size_and_near_one():
    for x in [*np.geomspace(1e-300, 1e300, 201), *np.linspace(0.5, 2, 151), 1 + 1e-9]:
        assert likelihood._log(x) == pytest.approx(np.log(x), rel=3e-9, abs=0)
    assert np.isfinite(likelihood._log(0.0))


def test_a_step_solves_the_damped_system_without_the_fixed_and_the_held_parameters():
    rng = np.random.default_rng(1)
    rows, gradient, factors = rng.normal(size=(9, 30)), rng.normal(size=9), np.empty((9, 9))
    matrix, free = rows @ rows.T, [2, 3, 5, 6, 7, 8]
    matrix[4, 4] = 0
    likelihood._eliminate(np.triu(matrix), 0.1, 2, factors)
    gain = likelihood._solve(factors, 2, step := gradient.copy())
    expected = np.linalg.solve((matrix * (1 + 0.1 * np.eye(9)))[np.ix_(free, free)], gradient[free])
    assert step[free] == pytest.approx(expected)
    assert (step[4], gain) == (0, pytest.approx(expected @ gradient[free]))
