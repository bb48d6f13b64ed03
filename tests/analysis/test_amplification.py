"""Reactivity and the largest amplification, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, expm
from scipy.optimize import minimize_scalar
from support import make_model

import jaxnsfd
from jaxnsfd.analysis.amplification import transient_growth
from jaxnsfd.models.space import Space
from jaxnsfd.stability.spectra import exponential


def growth(*jacobians, discrete=False):
    zeros = np.zeros(len(jacobians[0]))
    space = Space(zeros, zeros + 1, 1.0 + np.arange(len(zeros)), zeros, zeros)  # its scales must have no bearing
    return np.squeeze(np.transpose(transient_growth(space, np.array(jacobians, float), discrete)))


def highest_peak(jacobian, times):
    """The height and time of the envelope's highest peak, from SciPy's exponential around the best of these times."""
    jacobian = np.array(jacobian, float)
    heights = np.linalg.norm(expm(times[:, None, None] * jacobian), 2, axis=(1, 2))
    peaks = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    found = [
        minimize_scalar(lambda t: -np.linalg.norm(expm(t * jacobian), 2), tuple(times[i - 1 : i + 2]), tol=1e-10)
        for i in peaks[np.argsort(-heights[peaks])[:8]]
    ]
    return max([(1, 0), *((-peak.fun, peak.x) for peak in found)])


def turned(matrix, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=np.shape(matrix)))[0]
    return basis @ matrix @ basis.T


def jordan(rate, coupling):
    """The block [[−r, k], [0, −r]] and its growth: ρ = exp(−r·t + asinh(k·t/2))."""
    time = np.sqrt(1 / rate**2 - 4 / coupling**2)
    expected = [coupling / 2 - rate, np.exp(-rate * time + np.arcsinh(coupling * time / 2)), time]
    return np.array([[-rate, coupling], [0, -rate]]), expected


@pytest.mark.parametrize("rate, coupling", [(1, 10), (1e-6, 1e-2), (1e5, 3e5), (1, 2.0001), (1, 1e7)])
def test_a_defective_jacobian_has_its_closed_form(rate, coupling):
    block, expected = jordan(rate, coupling)
    assert growth(block) == pytest.approx(expected, rel=1e-7)
    assert growth(block_diag(block, -rate)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("fast, slow", [(30, 31), (31, 30)])
def test_the_higher_of_two_peaks_is_found_however_far_apart_they_are(fast, slow):
    (early, first), (late, second) = jordan(1e4, fast * 1e4), jordan(1e-4, slow * 1e-4)
    assert growth(block_diag(early, late))[1:] == pytest.approx((first if fast > slow else second)[1:], rel=1e-6)


@pytest.mark.parametrize("damping", [1, 1e-3, 1e-7])
def test_a_weakly_damped_spiral_peaks_in_its_first_turn(damping):
    block = [[0, 1], [-25, -damping]]
    expected = [np.hypot(12, damping / 2) - damping / 2, *highest_peak(block, np.linspace(0, 0.6, 50))]
    assert growth(block) == pytest.approx(expected, rel=1e-6)
    assert growth(turned(block_diag(block, -3))) == pytest.approx(expected, rel=1e-6)


def test_resonant_oscillators_peak_after_many_turns():
    spiral = np.array([[-0.01, 1], [-9, -0.01]])
    jacobian = np.block([[spiral, np.eye(2)], [np.zeros((2, 2)), spiral]])
    assert growth(jacobian)[1:] == pytest.approx(highest_peak(jacobian, np.linspace(90, 110, 800)), rel=1e-6)


def test_a_stiff_jacobian_peaks_as_its_fast_mode_dies():
    """Then the envelope is √(1 + k²)·exp(−t), but for terms in the ratio of the rates."""
    block = np.array([[-1, 3e8], [0, -1e8]])
    planar, spatial = growth(block), growth(block_diag(block, -2))
    assert planar[1] == pytest.approx(np.sqrt(10), rel=1e-6) and spatial == pytest.approx(planar, rel=1e-6)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(2, 6), st.integers(0, 2**32), st.floats(0.05, 1), st.floats(-6, 6))
def test_any_stable_jacobian_agrees_with_scipy_in_any_unit_of_time(size, seed, decay, decades):
    rng, speed = np.random.default_rng(seed), 10**decades
    units = np.exp(rng.normal(size=size))
    jacobian = rng.normal(size=(size, size)) * units / units[:, None]
    jacobian -= (np.linalg.eigvals(jacobian).real.max() + decay) * np.eye(size)
    height, time = highest_peak(jacobian, np.geomspace(1e-5, 6 / decay, 1500))
    reactivity = np.linalg.eigvalsh(jacobian + jacobian.T)[-1] / 2
    assert growth(speed * jacobian) * [1 / speed, 1, speed] == pytest.approx([reactivity, height, time], 1e-6, 1e-7)
    np.testing.assert_allclose(exponential(jacobian), expm(jacobian), atol=1e-11 * height)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_maps_agree_with_all_their_powers(size):
    rng = np.random.default_rng(size)
    maps = rng.normal(size=(60, size, size)) + 3 * np.triu(rng.normal(size=(60, size, size)))
    maps *= (rng.choice([0.3, 0.9, 0.995], 60) / np.abs(np.linalg.eigvals(maps)).max(axis=1))[:, None, None]
    powers = [np.broadcast_to(np.eye(size), maps.shape)]
    for _ in range(600):
        powers.append(maps @ powers[-1])
    norms = np.linalg.norm(powers, 2, axis=(2, 3))
    expected = np.column_stack([np.log(norms[1]), norms.max(axis=0), norms.argmax(axis=0)])
    np.testing.assert_allclose(growth(*maps, discrete=True), expected, rtol=1e-9)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_only_a_finite_stable_jacobian_has_any_growth(size):
    unit = np.eye(size)
    found = growth(-2 * unit, unit, 0 * unit, np.nan * unit, np.full((size, size), -np.inf))
    np.testing.assert_array_equal(found, [[-2, 1, 0], *[[np.nan] * 3] * 4])
    np.testing.assert_array_equal(growth(0 * unit, -unit, discrete=True), [[-np.inf, 1, 0], [np.nan] * 3])


def fields(attractor):
    return [attractor.reactivity, attractor.max_amplification, attractor.amplification_time]


def test_a_map_of_basins_reports_and_stores_the_growth_in_the_units_of_the_model(tmp_path):
    model = make_model({"x": "-x + 10*y", "y": "-y"}, {"x": [-1, 1], "y": [-50, 50]})
    basins = jaxnsfd.map_basins(model, 4, rtol=1e-6, out=tmp_path)
    assert fields(basins.attractors[0]) == pytest.approx(jordan(1, 10)[1])
    assert "max. amplification" in str(basins) and "3.72" in str(basins)


def test_shocks_keep_the_totals_that_are_held():
    model = make_model({"a": "b - 9*a", "b": "9*a - b"}, {"a": [0, 1]}, start={"a": 0.5, "b": 0.5})
    (rest,) = jaxnsfd.map_basins(model, 4, rtol=1e-6, hold_totals=True).attractors
    assert fields(rest) == pytest.approx([-10, 1, 0])


def test_a_kink_has_no_reactivity():
    model = make_model({"x": "-x + 5*abs(y)", "y": "-2*y"}, {"x": [-1, 1], "y": [-1, 1]})
    assert fields(jaxnsfd.map_basins(model, 4, rtol=1e-6).attractors[0]) == [None] * 3


def test_an_absent_species_takes_no_part_in_a_shock():
    model = make_model({"x": "x*(1 - x) - 9*x*y", "y": "y*(x - 2)"}, {"x": [0.1, 2]}, start={"y": 0})
    assert fields(jaxnsfd.map_basins(model, 4, rtol=1e-6).attractors[0]) == pytest.approx([-1, 1, 0])


def test_a_fixed_point_of_a_map_grows_by_whole_steps():
    model = make_model({"x": "0.8*x + y", "y": "0.8*y"}, {"x": [-1, 1], "y": [-1, 1]}, 'kind = "map"')
    norms = [np.linalg.norm(np.linalg.matrix_power([[0.8, 1], [0, 0.8]], n), 2) for n in range(20)]
    expected = [np.log(norms[1]), max(norms), np.argmax(norms)]
    assert fields(jaxnsfd.map_basins(model, 4).attractors[0]) == pytest.approx(expected)


def test_a_network_in_arrays_has_the_growth_of_its_least_damped_mode():
    equations = {"x": "-x + 10*y + sum_neighbours(other(x) - x)", "y": "-y + sum_neighbours(other(y) - y)"}
    model = make_model(equations, {"x": [-1, 1], "y": [-1, 1]}, network={"ring": 5})
    (rest,) = jaxnsfd.map_basins(model, samples=16, rtol=1e-6).attractors
    assert fields(rest) == pytest.approx(jordan(1, 10)[1], rel=1e-6)
