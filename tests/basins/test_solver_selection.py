"""The default solver, and its witness."""

from dataclasses import replace

import numpy as np
import pytest
from support import grid_of, labels_by_end, make_model, mutualism_rates, plain_rk4

import jaxnsfd
from jaxnsfd import SolverWarning
from jaxnsfd.basins.solvers import candidates
from jaxnsfd.basins.solvers.cost import step_cost
from jaxnsfd.basins.verification import independent
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.jobs import progress
from jaxnsfd.stability.method import method_for

# With u = y − x²/2 this is u' = u − u³, so the boundary is y = x²/2.
CURVED = make_model({"x": "-x", "y": "-x^2 + (y - x^2/2)*(1 - (y - x^2/2)^2)"}, {"x": [0, 2], "y": [0, 2]})


def above_the_curve(basins):
    x, y = grid_of(basins)
    return y > x**2 / 2


def test_a_stiff_model_gets_the_stiff_scheme():
    model = make_model({"x": "x*(x - 0.3)*(1 - y)", "y": "1e5*(x - y)"}, dict.fromkeys("xy", (0, 1.2)))
    basins = jaxnsfd.map_basins(model, 40)
    assert basins.scheme == "rodas4" and basins.went_negative == 0
    np.testing.assert_array_equal(basins.labels, grid_of(basins)[0] > 0.3)


@pytest.mark.parametrize(
    "options",
    [{"scheme": "dopri5"}, {"scheme": "rodas4", "rtol": 1e-5}, {"rtol": 1e-5, "atol": 1e-8}, {"scheme": "rk4"}],
)
def test_what_the_user_fixes_is_kept_and_the_rest_gives_the_equations_answer(options):
    basins = jaxnsfd.map_basins(jaxnsfd.load_model("mutualism"), 24, **options)
    assert {name: getattr(basins, name) for name in options} == options
    np.testing.assert_array_equal(
        basins.labels, labels_by_end(basins, plain_rk4(mutualism_rates, grid_of(basins), 0.01, 8000))
    )
    assert basins.witness.checked == basins.witness.agreed >= 3


def test_a_given_step_has_no_witness():
    basins = jaxnsfd.map_basins(CURVED, 16, scheme="dopri5", dt=0.05)
    assert (basins.witness, basins.rtol, basins.dt) == (None, None, 0.05)
    np.testing.assert_array_equal(basins.labels, above_the_curve(basins))


def test_the_witness_tightens_a_step_that_the_pilot_let_through(monkeypatch):
    """From x = 1 the boundary is y = 0, and Euler's error moves it over much of one basin."""
    monkeypatch.setattr(candidates.Reference, "passes", lambda *_: True)
    equations = {"x": "-x", "y": "tanh(u - u^3) - 4*x*(1 - 2*x)"}
    model = make_model(equations, {"y": [-1, 1]}, start={"x": 1}, definitions={"u": "y - 4*x*(1 - x)"})
    basins = jaxnsfd.map_basins(model, 4, scheme="euler")
    assert "witness" in basins.choice and basins.labels.tolist() == [0, 0, 1, 1]


def test_a_lasting_disagreement_is_stated(monkeypatch):
    steps = independent.reference_steps
    monkeypatch.setattr(
        independent, "reference_steps", lambda model, starts, *rest: steps(model, starts * [1, -1], *rest)
    )
    with pytest.warns(SolverWarning, match="LSODA ends elsewhere"):
        basins = jaxnsfd.map_basins(CURVED, 16)
    assert basins.witness.agreed < basins.witness.checked


def test_a_label_that_only_a_late_tile_meets_gets_its_witness():
    model = make_model({"x": "-(x + 1)*(x - 0.99999)*(x - 500)/500"}, {"x": [0, 1]})
    basins = jaxnsfd.map_basins(model, 300_000)
    assert [(a.state[0], a.count) for a in basins.attractors] == [(-1, 299_997), (pytest.approx(500), 3)]
    assert basins.witness.checked == basins.witness.agreed == 4 + 3


@pytest.mark.slow
def test_a_spiral_that_quickens_as_it_grows_has_diverged():
    model = make_model(
        {"x": "x*(r - 1)/(r + 1) - r*y", "y": "y*(r - 1)/(r + 1) + r*x"},
        dict.fromkeys("xy", (-2, 2)),
        definitions={"r": "sqrt(x^2 + y^2 + 1e-9)"},
    )
    basins = jaxnsfd.map_basins(model, 12)
    np.testing.assert_array_equal(basins.labels, np.where(np.hypot(*grid_of(basins)) < 1, 0, jaxnsfd.DIVERGED))


@pytest.mark.slow
def test_slow_growth_to_a_cycle_far_outside_the_box_is_no_divergence():
    equations = {"x": "0.02*x*(1 - x^2 - y^2) - y", "y": "0.02*y*(1 - x^2 - y^2) + x"}
    (cycle,) = jaxnsfd.map_basins(make_model(equations, dict.fromkeys("xy", (0, 1e-4))), 4).attractors
    assert (cycle.count, cycle.bounds[0, 1]) == (16, pytest.approx(1, rel=1e-3))


@pytest.mark.filterwarnings("ignore::jaxnsfd.SolverWarning")
def test_a_start_on_which_the_solver_gives_up_is_undecided_with_the_reason():
    """From either side of 0, x reaches it in finite time, where its rate is infinite."""
    basins = jaxnsfd.map_basins(make_model({"x": "(x - 1)*(3 - x)/x"}, {"x": [-1, 4]}), 10)
    assert basins.labels.tolist() == [jaxnsfd.UNDECIDED] * 4 + [0] * 6
    assert any("gave up" in hint for hint in basins.hints)


def test_work_that_reports_nothing_still_shows_what_it_is(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "LOG_INTERVAL", 0.01)
    jaxnsfd.map_basins(make_model({"x": "1 - x^5"}, {"x": [0, 2]}), 8)
    assert "finding attractors: compiling the solver" in capsys.readouterr().err


def test_a_cycle_that_takes_as_many_steps_as_lie_between_two_looks_is_captured():
    """The pendulum's rotation takes eight steps of the accurate solver."""
    box = {"theta": ["pi/6 - pi", "pi/6 + pi"], "omega": [-10, 10]}
    model = make_model({"theta": "omega", "omega": "-0.1*omega + 0.5 - sin(theta)"}, box, periodic={"theta": "2*pi"})
    basins = jaxnsfd.map_basins(model, 24)
    ends = plain_rk4(lambda t, x, v: [v, -0.1 * v + 0.5 - np.sin(x)], grid_of(basins), 0.02, 10_000)
    (cycle,) = (a for a in basins.attractors if a.kind == "cycle")
    np.testing.assert_array_equal(basins.labels == cycle.label, ends[1] > 2)


def test_a_forcing_costs_less_where_all_lanes_share_it():
    model = make_model(
        {"x": "a*cos(t + phase) - x"}, {"x": [-1, 1]}, 'forcing_period = "2*pi"', parameters={"a": 1, "phase": 0}
    )
    alone = Dynamics(model, method_for(model, "rk4", None), np.pi / 16)
    amplitudes, phases = (step_cost(replace(alone, members={name: np.ones(2)})) for name in ("a", "phase"))
    assert step_cost(alone) <= amplitudes < 0.75 * phases
