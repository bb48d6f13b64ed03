import numpy as np
import pytest
from scipy.optimize import least_squares
from support import make_model, solution

import jaxnsfd
from jaxnsfd import InputError, SolverWarning

TIMES = np.array([0, 0.1, 0.5, 0.7, 1.3, 2, 3, 4.5, 5, 6, 7, 10])
CHAIN = make_model({"a": "-k*a", "b": "k*a - m*b"}, parameters={"k": 10, "m": 0.03})
LINEAR = make_model({"x": "a*x + c"}, parameters={"a": -5, "c": 0})


def chain(k, m, a, b):
    first, second = np.exp(-k * TIMES), np.exp(-m * TIMES)
    return np.column_stack([a * first, b * second + a * k / (m - k) * (first - second)])


def chain_data(values):
    return {"t": TIMES, "a": values[:, 0], "b": values[:, 1]}


def estimates(fit, field="value"):
    return [getattr(estimate, field) for estimate in (*fit.parameters.values(), *fit.start.values())]


def assert_recovered(fit, truth, tolerance=1e-4):
    assert fit.converged
    assert not fit.undetermined
    assert estimates(fit)[: len(truth)] == pytest.approx(truth, rel=tolerance, abs=0)


@pytest.mark.parametrize(("loss", "unit"), [("squares", 1), ("squares", 1e-9), ("log", 1e9)])
def test_estimates_and_errors_are_scipys_in_any_unit(loss, unit):
    truth, scale = (1, 0.3, 5, 1), np.log if loss == "log" else np.asarray
    values = chain(*truth) * np.random.default_rng(0).lognormal(0, 0.05, (len(TIMES), 2))
    values[0, 1] = values[4, 0] = np.nan
    best = least_squares(lambda p: (scale(chain(*p)) - scale(values))[~np.isnan(values)], truth)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (len(best.fun) - 4))
    fit, units = jaxnsfd.fit(CHAIN, chain_data(values * unit), ["k", "m"], loss=loss), [1, 1, unit, unit]
    assert_recovered(fit, best.x * units)
    assert estimates(fit, "standard_error") == pytest.approx(errors * units, rel=1e-3, abs=0)
    inverse = np.linalg.inv(best.jac.T @ best.jac)
    r = pytest.approx(inverse[0, 1] / np.sqrt(inverse[0, 0] * inverse[1, 1]), abs=1e-3)
    assert fit.summary()["correlations"] == {"k": {"k": 1, "m": r}, "m": {"k": r, "m": 1}}
    assert fit.positive == ("k", "m") and "correlated" not in str(fit)


def test_a_strong_correlation_is_that_of_linear_regression_and_is_printed():
    model, times = make_model({"x": "a + b*t"}, parameters={"a": 1, "b": 0}), TIMES + 10
    columns = np.column_stack([times, times**2 / 2, np.ones_like(times)])
    values = columns @ [2, -0.1, 3] + np.random.default_rng(0).normal(0, 0.01, len(times))
    fit, inverse = (
        jaxnsfd.fit(model, {"t": times, "x": values}, ["a", "b"], guesses=4),
        np.linalg.inv(columns.T @ columns),
    )
    expected = inverse[0, 1] / np.sqrt(inverse[0, 0] * inverse[1, 1])
    assert fit.correlations["a"]["b"] == pytest.approx(expected, abs=1e-6) and fit.positive == ("a",)
    assert f"Strongly correlated: a and b ({expected:.3f})." in str(fit)


def test_exact_data_converge():
    assert_recovered(jaxnsfd.fit(CHAIN, chain_data(chain(1, 0.3, 5, 0)), ["k", "m"]), [1, 0.3, 5], 1e-6)


@pytest.mark.parametrize(("options", "scheme"), [({"rtol": 1e-4}, "dopri5"), ({"scheme": "rodas4"}, "rodas4")])
@pytest.mark.slow
def test_adaptive_steps_give_the_same_estimates(options, scheme):
    fit = jaxnsfd.fit(CHAIN, chain_data(chain(1, 0.3, 5, 1)), ["k", "m"], guesses=8, **options)
    assert fit.scheme == scheme
    assert_recovered(fit, [1, 0.3, 5, 1])


@pytest.mark.slow
def test_a_lag_between_two_observations():
    model = make_model({"x": "(t > lag)*r*x*(1 - x/50)"}, parameters={"r": 0.3, "lag": 3})
    data = {"t": TIMES, "x": 50 / (1 + 24 * np.exp(-0.9 * np.maximum(TIMES - 2.4226, 0)))}
    assert_recovered(jaxnsfd.fit(model, data, ["r", "lag"], guesses=16), [0.9, 2.4226, 2])


@pytest.mark.slow
def test_a_threshold_at_which_a_dose_is_given():
    """The level falls from 3 at the rate 1, and gets the dose once, at t = log(3/low)."""
    event = {"when": "(x <= low)*(t < 2)", "set": {"x": "x + dose"}}
    model = make_model({"x": "-x"}, parameters={"low": 0.7, "dose": 3}, events=[event])
    data = {"t": TIMES, "x": 3 * np.exp(-TIMES) * np.where(np.log(3 / 0.8) < TIMES, 1 + 5 / 0.8, 1)}
    assert_recovered(jaxnsfd.fit(model.replace(parameters={"dose": 5}), data, ["low"], guesses=16), [0.8, 3])


def test_a_population_that_noise_takes_below_zero_starts_at_zero():
    values = chain(1, 0.3, 5, 0)
    values[:2, 1] -= 0.2
    best = least_squares(lambda p: (chain(*p, 0) - values).ravel(), [1, 0.3, 5])
    fit = jaxnsfd.fit(CHAIN, chain_data(values), ["k", "m"])
    assert_recovered(fit, best.x)
    assert 0 <= fit.start["b"].value < 1e-6
    assert fit.model.box["b"][0] == 0


@pytest.mark.parametrize("unit", [1, 1e9, 1e-9])
def test_parameters_that_begin_at_or_below_zero_take_any_sign_and_size(unit):
    fit = jaxnsfd.fit(LINEAR, {"t": TIMES, "x": unit * (7 * np.exp(-TIMES / 2) - 4)}, ["a", "c"])
    assert_recovered(fit, [-0.5, -2 * unit, 3 * unit])


def test_an_epidemic_from_its_infected_alone():
    model = make_model({"S": "-b*S*I", "I": "b*S*I - g*I"}, parameters={"b": 5e-9, "g": 0.1}, start={"S": 1e9})
    states = solution(lambda t, s, i: [-5e-9 * s * i, 5e-9 * s * i - i], [1e9, 2], TIMES)
    fit = jaxnsfd.fit(model, {"t": TIMES, "I": states[:, 1]}, ["b", "g"], loss="log")
    assert_recovered(fit, [5e-9, 1, 2], 1e-3)
    assert fit.model.start["S"] == 1e9


def test_forcing_follows_the_times_of_the_table():
    times, model = TIMES + 3, make_model({"x": "f*cos(t)"}, parameters={"f": 0.2})
    assert_recovered(jaxnsfd.fit(model, {"t": times, "x": 2 * np.sin(times)}, ["f"]), [2, 2 * np.sin(3)])


def test_an_angle_may_be_recorded_within_one_turn():
    model = make_model({"x": "w"}, parameters={"w": 1}, periodic={"x": 360})
    assert_recovered(jaxnsfd.fit(model, {"t": TIMES, "x": (340 + 8 * TIMES) % 360}, ["w"]), [8, 340])


def test_a_map_with_gaps():
    model, steps = make_model({"x": "r*x/(1 + x)"}, top='kind = "map"', parameters={"r": 20}), np.array([0, 1, 2, 5, 9])
    assert_recovered(jaxnsfd.fit(model, {"t": steps + 0.1, "x": 1 / (1 + 9 * 0.5**steps)}, ["r"]), [2, 0.1])


def test_a_function_whose_derivative_is_infinite_at_the_start():
    model = jaxnsfd.function_model(
        lambda x, p: np.array([1, 0]) + np.array([0, 1]) * p["c"] * x[0] ** 0.5, ["x", "y"], {"c": 1}, start={"x": 0}
    )
    assert_recovered(jaxnsfd.fit(model, {"t": TIMES, "y": 1 + 2 * TIMES**1.5}, ["c"], guesses=8), [3, 1], 2e-3)


@pytest.mark.slow
def test_a_stiff_model_on_a_logarithmic_axis():
    def rates(t, x, y, z):
        return [-0.04 * x + 1e4 * y * z, 0.04 * x - 1e4 * y * z - 3e7 * y * y, 3e7 * y * y]

    equations = {"x": "-a*x + c*y*z", "y": "a*x - c*y*z - 3e7*y^2", "z": "3e7*y^2"}
    model = make_model(equations, parameters={"a": 0.4, "c": 1e3}, start={"y": 0, "z": 0})
    times = np.append(0, np.geomspace(0.1, 1e4, 11))
    data = {"t": times, "x": solution(rates, [1, 0, 0], times, "LSODA")[:, 0]}
    assert_recovered(jaxnsfd.fit(model, data, ["a", "c"], guesses=8), [0.04, 1e4], 1e-3)


def test_the_search_escapes_the_local_minima_of_an_oscillation():
    equations = {"x": "(a - b*y)*x", "y": "(d*x - c)*y"}
    model, times = make_model(equations, parameters={"a": 1, "b": 0.05, "c": 1, "d": 0.05}), np.arange(21)
    x, y = solution(lambda t, x, y: [(0.5 - 0.025 * y) * x, (0.027 * x - 0.9) * y], [35, 4], times).T
    fit = jaxnsfd.fit(model, {"year": 1900 + times, "x": x, "y": y}, list("abcd"))
    assert_recovered(fit, [0.5, 0.025, 0.9, 0.027, 35, 4])


def test_a_product_is_not_determined_and_the_fitted_file_has_basins(cli, tmp_path):
    model, data, out = tmp_path / "model.toml", tmp_path / "counts.csv", tmp_path / "fit"
    model.write_text('[parameters]\na = 1\nb = 2\nK = 3\n[equations]\nx = "a*b*x*(1 - x/K)"')
    data.write_text("t,x\n" + "".join(f"{t},{10 / (1 + 9 * np.exp(-t))}\n" for t in TIMES))
    summary = cli("fit", model, data, "--free", "a,b,K", "--out", out, "--json").json
    a, b, capacity = summary["parameters"].values()
    assert summary["undetermined"] == ["a", "b"] and summary["correlations"] == {"K": {"K": 1}}
    assert a["standard_error"] is b["standard_error"] is None
    assert [a["value"] * b["value"], capacity["value"]] == pytest.approx([1, 10])
    assert (out / "fit.png").read_bytes().startswith(b"\x89PNG")
    (attractor,) = jaxnsfd.map_basins(jaxnsfd.load_model(out / "fitted.toml"), grid=16).attractors
    assert attractor.state == pytest.approx([10])


def test_a_parameter_that_the_data_never_feel_is_not_determined():
    with pytest.warns(SolverWarning, match="cannot determine m"):
        fit = jaxnsfd.fit(CHAIN.replace(start={"b": 0}), {"t": TIMES, "a": np.exp(-TIMES)}, ["k", "m"])
    assert fit.parameters["k"].value == pytest.approx(1)


def test_a_model_that_always_blows_up_is_refused():
    model = make_model({"x": "x^2 + c"}, parameters={"c": 1})
    with pytest.raises(InputError, match=r"blows up.*--set"):
        jaxnsfd.fit(model, {"t": TIMES, "x": 1 + TIMES}, ["c"], guesses=4)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"t": [0, 1], "a": [2, 1], "b": [1, None]}, {}, "too few data.*Free fewer"),
        (chain_data(chain(1, 0.3, 5, 0)), {"loss": "log"}, 'row 1, column "b".*--loss squares'),
        ({"t": TIMES, "a": TIMES}, {}, "--start b=VALUE"),
    ],
)
def test_a_refusal_gives_the_remedy(data, options, message):
    with pytest.raises(InputError, match=message):
        jaxnsfd.fit(CHAIN, data, ["k"], **options)


def test_of_two_minima_that_are_as_good_the_nearer_is_given_and_the_other_named():
    """The times are whole, so the data cannot tell w from w + 2π."""
    model, times = make_model({"x": "w*cos(w*t)"}, parameters={"w": 1.5}), np.arange(9)
    values = np.sin(times) + np.random.default_rng(0).normal(0, 0.05, len(times))
    best = least_squares(lambda p: np.sin(p[0] * times) + p[1] - values, [1, 0])
    with pytest.warns(SolverWarning, match=f"as well with w = {best.x[0] + 2 * np.pi:.4g}"):
        assert_recovered(jaxnsfd.fit(model, {"t": times, "x": values}, ["w"]), best.x[:1])


def test_groups_share_the_parameters_and_have_their_own_starts(cli, tmp_path):
    rows = [
        f"{flask},{first + t},{50 / (1 + (50 / start - 1) * np.exp(-0.45 * t))}\n"
        for flask, start, first, count in (("a", 1, 0, 12), ("$b$", 12, 3, 7), ("c", 90, 0, 9))
        for t in TIMES[:count]
    ]
    (tmp_path / "counts.csv").write_text("flask,day,x\n" + "".join(rows))
    arguments = tmp_path / "counts.csv", "--free", "r,E", "--group", "flask", "--out", tmp_path / "fit", "--json"
    fit = cli("fit", "logistic", *arguments).json
    assert [estimate["value"] for estimate in fit["parameters"].values()] == pytest.approx([0.45, 50], rel=1e-4)
    assert {g["group"]: g["start"]["x"]["value"] for g in fit["groups"]} == pytest.approx(
        {"a": 1, "$b$": 12, "c": 90}, rel=1e-4
    )
