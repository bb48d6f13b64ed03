import numpy as np
import pytest
from support import grid_of, labels_by_end, mutualism_rates, plain_rk4, toml_text

import jaxnsfd


def test_wrong_starts_are_those_of_plain_loops():
    audit = jaxnsfd.audit(jaxnsfd.load_model("mutualism"), ["euler", "nsfd"], [0.005, 0.07], grid=32, q=10)
    euler, nsfd = audit.schemes
    state = grid_of(audit.reference)
    truth = labels_by_end(audit.reference, plain_rk4(mutualism_rates, state, 0.01, 8000))
    with np.errstate(all="ignore"):
        for _ in range(3000):
            state = state + 0.07 * np.array(mutualism_rates(0, *state))
    wrong = labels_by_end(audit.reference, state) != truth
    np.testing.assert_array_equal(euler.first_wrong, np.where(wrong, 1, -1))
    assert euler.steps[1].wrong_basin == wrong.mean() > 0
    fastest = 0.2 * 30 / 0.3 - 0.3 - 0.6 * 30 / 30.3
    assert (euler.stable_below, euler.monotone_below) == pytest.approx((2 / fastest, 1 / fastest))
    assert (euler.largest_safe, nsfd.largest_safe, nsfd.stable_below) == (0.005, 0.07, None)


def test_a_false_fixed_point_of_runge_kutta_is_spurious(cli, tmp_path):
    arguments = (
        "audit",
        "logistic",
        "--set",
        "E=1",
        "--box",
        "x=0:1",
        "--scheme",
        "rk4",
        "--dt",
        "1:3:2",
        "--out",
        tmp_path,
    )
    (rk4,) = cli(*arguments, "--json").json["schemes"]
    (spurious,) = rk4["steps"][1]["spurious"]
    assert spurious["state"] == pytest.approx(plain_rk4(lambda t, x: [x * (1 - x)], np.array([0.5]), 3, 500))
    assert rk4["stable_below"] == pytest.approx(-np.roots([1 / 24, 1 / 6, 1 / 2, 1]).real.min())
    assert rk4["monotone_below"] is None  # its polynomial has no real root
    assert "largest safe step tried is dt = 1." in cli(*arguments).out.splitlines()[-1]
    assert (tmp_path / "audit.png").exists()
    assert "--force" in cli(*arguments, "--grid", 9, status=2).err


def test_errors_and_orders_are_those_of_the_closed_forms(cli, tmp_path):
    (path := tmp_path / "decay.toml").write_text(toml_text({"x": "-x"}, {"x": [0, 2]}))
    arguments = "audit", path, "--scheme", "euler,rk4", "--dt", "0.1,0.25", "--errors-at", 1, "--start", "x=1"
    rows = cli(*arguments, "--samples", 16, "--json", "--out", tmp_path / "out").json["errors"]
    factors = {"euler": lambda h: 1 - h, "rk4": lambda h: 1 - h + h**2 / 2 - h**3 / 6 + h**4 / 24}
    expected = [abs(factors[row["scheme"]](row["dt"]) ** round(1 / row["dt"]) - np.exp(-1)) for row in rows]
    assert [row["error"] for row in rows] == pytest.approx(expected, rel=1e-5)
    orders = [pytest.approx(np.log(b / a) / np.log(2.5), rel=1e-4) for a, b in (expected[:2], expected[2:])]
    assert [row["order"] for row in rows] == [orders[0], None, orders[1], None]
    table = tmp_path / "out" / "errors.tex"
    assert r"1.920 \times 10^{-2}" in table.read_text()
    assert (tmp_path / "out" / "errors.png").exists()
    table.write_text("edited")
    assert "--force" in cli(*arguments, "--samples", 16, "--out", tmp_path / "out", status=2).err


def test_no_order_is_given_for_an_error_below_rounding_or_a_run_that_blows_up():
    model = jaxnsfd.load_model("logistic", {"r": 1, "E": 1}, start={"x": 0.1})
    found = jaxnsfd.audit(model, ["nsfd", "euler"], [0.5, 4], q=0, grid=8, errors_at=100)
    assert [row.order for row in found.errors] == [None] * 4 and found.errors[-1].error == np.inf
    assert "blew up" in found.latex() and jaxnsfd.plot_audit(found, errors=True).get_yscale() == "log"
