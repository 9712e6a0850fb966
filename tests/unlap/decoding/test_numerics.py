"""The decoders' fast numerical routines, beside SciPy's or the dense matrices that they stand for."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import interpolate, linalg, ndimage

from unlap.decoding.hadamard.circular import convolve, smoothed
from unlap.decoding.hadamard.copies import Copies, deconvolution
from unlap.decoding.icd.pulses import GAUSSIAN, ORDERS, Drawing, Samples, cover, draw, invert
from unlap.decoding.icd.scan import _folded
from unlap.decoding.icd.spline import Spline


@pytest.mark.parametrize("taps", [3, 511])
def test_a_circular_convolution(taps):
    rng = np.random.default_rng(1)
    first, second = rng.normal(size=(2, 511))
    first[rng.permutation(511)[taps:]] = 0
    for other in (second, second * (1 + 2j)):
        assert convolve(first, other) == pytest.approx(linalg.circulant(other) @ first)


@pytest.mark.parametrize("size", [31, 4094])
def test_smoothing_in_stages_is_one_gaussian_filter(size):
    values = np.random.default_rng(1).normal(size=size)
    expected = ndimage.gaussian_filter1d(values, 21.0, mode="wrap")
    assert smoothed(smoothed(values, 7.0), 21.0, already=7.0) == pytest.approx(expected, abs=2e-4)


def test_the_gates_least_squares_round_the_end_of_a_record():
    rng, support = np.random.default_rng(1), np.isin(np.arange(120), np.r_[114:120, 0:5, 30:37])
    starts, deconvolve = deconvolution(support, 3)
    spectrum, far, spikes = rng.normal(size=120), rng.random(120) < 0.7, rng.normal(size=(4, 5))
    smear = linalg.circulant(np.arange(120) < 3)[:, starts] * 1.0
    ions = np.linalg.solve(smear.T @ smear + 3e-3 * np.eye(starts.size), smear.T @ spectrum)
    assert deconvolve(spectrum) == pytest.approx(ions)
    edges, shifts, line = np.array([0, 1, 3]), np.array([0, 3, 6, 33, 90]), np.bincount(starts, ions, 120)
    parts = [sum(np.roll(line, late) for late in range(*part)) for part in pairwise(edges)]
    columns = np.array([term @ [np.roll(part, by) for by in shifts] for term in spikes for part in parts])
    copies, sizes = Copies(starts, edges, shifts, spikes, far), rng.random(8)
    copies.fill(ions)
    assert copies.gram() == pytest.approx(columns * far @ columns.T)
    assert copies.moments(spectrum) == pytest.approx(columns * far @ spectrum)
    assert copies.echoes(sizes) == pytest.approx(sizes @ columns)


def test_a_spline_with_factors_is_scipys_b_splines_times_them():
    rng = np.random.default_rng(1)
    x, factors = np.sort(rng.uniform(-1, 6, (6, 40))).ravel(), rng.normal(size=(6, 3))
    values, weights = rng.normal(size=240), rng.random(240)
    basis = interpolate.BSpline.design_matrix(x.clip(0, 5), np.arange(-3.0, 9), 3).toarray()
    basis *= ((x >= 0) & (x < 5))[:, None]
    design = (basis[:, :, None] * factors.repeat(40, axis=0)[:, None]).reshape(240, -1)
    expected = np.linalg.solve(design.T * weights @ design + 0.1 * np.eye(24), design.T * weights @ values)
    spline = Spline(x, 5, np.arange(7) * 40, factors)
    coefficients, _ = spline.fit(values, weights, 0.1)
    assert coefficients.ravel() == pytest.approx(expected, abs=1e-6)
    assert spline(coefficients) == pytest.approx(design @ expected, abs=1e-6)


def test_a_fold_sums_the_passes_that_lie_in_the_trace():
    rng = np.random.default_rng(1)
    trace, periods, weights = rng.normal(size=999), np.geomspace(20, 400, 50), 0.99 ** np.arange(50)
    firsts = periods * rng.random(50)
    times = (firsts[:, None] + periods[:, None] * np.arange(50)).astype(int)
    expected = np.append(trace, 0)[times.clip(max=999)] @ weights
    assert _folded(trace, periods, firsts, weights) == pytest.approx(expected, abs=1e-4)


def test_a_trains_normal_equations_are_those_of_finite_differences():
    rng, values = np.random.default_rng(1), np.array([900, 0.4, 3, 400, np.log(14), 0.3])
    bounds, at = np.empty(11, np.int64), np.empty(4000, np.int64)
    cover(values, 0.38, 4000, bounds, at)
    count = bounds[-1]
    samples = Samples(at[:count], bounds, rng.normal(size=count), rng.random(count))

    def drawn(trial):
        into = Drawing(*np.empty((3, count)), np.empty((10, ORDERS)), np.empty((6, 6)), np.empty(6))
        draw(trial, 0.38, 4000, samples, GAUSSIAN, into)
        return into.signal * trial[0], into

    signal, drawing = drawn(values)
    jacobian = np.array([(drawn(values + step)[0] - signal) / 1e-6 for step in 1e-6 * np.eye(6)])
    expected, covariance = jacobian * samples.weights @ jacobian.T, np.empty((6, 6))
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert drawing.curvature / scale == pytest.approx(expected / scale, abs=0.01)
    invert(drawing.curvature, np.ones(6), covariance)
    assert covariance == pytest.approx(np.linalg.inv(drawing.curvature + np.eye(6)), rel=1e-5)
