"""Written formulas are evaluated here by Python itself, and held against the paper, closed forms and SciPy."""

import itertools
import json
import re
import shutil
import subprocess

import jax
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from support import make_model, mutualism_nsfd

import jaxnsfd
from experiments.paper.analytic import jacobian as papers_jacobian
from jaxnsfd.models.formulas.closed_form import Budget
from jaxnsfd.models.formulas.latex import Typesetter, names_as_math
from jaxnsfd.models.formulas.parser import parse
from jaxnsfd.stability.jury import jury_test
from jaxnsfd.studies.deriving import steps


def piecewise(*arguments):
    return next((value for value, holds in zip(arguments[::2], arguments[1::2]) if holds), arguments[-1])


FUNCTIONS = {name: getattr(np, name) for name in ("exp", "expm1", "sqrt", "log", "abs", "cos", "sin")}
FUNCTIONS |= {"max": max, "min": min, "piecewise": piecewise, "asin": np.arcsin}
SEIR = {"S": "A - b*S*I - m*S", "E": "b*S*I - (k + m)*E", "I": "k*E - (g + m)*I", "R": "g*I - m*R"}
RATES = {"A": 20, "b": 0.0006, "k": 0.25, "g": 0.18, "m": 0.02}
SIRS = {"S": "w*R - b*(1 + 0.2*cos(t))*S*I", "I": "b*(1 + 0.2*cos(t))*S*I - g*I", "R": "g*I - w*R"}


def value(formula, names):
    return eval(formula.replace("^", "**"), FUNCTIONS | dict(names))


def seir(top=""):
    return make_model(SEIR, {"S": [0, 1200], "E": [0, 200], "I": [0, 200], "R": [0, 1000]}, top, parameters=RATES)


def unit_box(equations, top="", **parameters):
    return make_model(equations, dict.fromkeys(equations, (0, 2)), top, parameters=parameters)


def test_mutualism_gives_the_papers_equations(doubles):
    model = jaxnsfd.load_model("mutualism")
    derived = jaxnsfd.derive(model, q=10)
    names = {**model.parameters, "x": 3.0, "y": 7.0, "phi": value(derived.phi, {"dt": 0.3, "q": 10})}
    assert [value(derived.update[name], names) for name in "xy"] == pytest.approx(mutualism_nsfd(3, 7, 0.3), rel=1e-13)
    names |= {name: x * (1 + i / 9) for i, (name, x) in enumerate(model.parameters.items())}
    ours = [[value(entry, names) for entry in row] for row in derived.jacobian]
    np.testing.assert_allclose(ours, papers_jacobian((3.0, 7.0), 0.3, names), rtol=1e-12)
    gains, losses = r"r_{1} x_{n} + \frac{\alpha_{12} x_{n} y_{n}}{h_{2} + y_{n}}", r"- d_{1} x_{n} x_{n+1}"
    assert rf"\frac{{x_{{n+1}} - x_{{n}}}}{{\phi}} &= {gains} {losses}" in derived.latex()
    assert derived.q_min == pytest.approx(9.552970297)
    assert [e.formulas for e in derived.equilibria if e.state[1] == 0] == [{"x": x, "y": "0"} for x in ("0", "r1/d1")]


@pytest.mark.parametrize(
    "scheme",
    ["euler", "rk4", "nsfd", "wood", "nsfd2", "mpe"]
    + [pytest.param(name, marks=pytest.mark.slow) for name in ("dopri5", "mprk22", "mprk43")],
)
def test_each_schemes_formulas_are_its_step_at_other_parameters(scheme, doubles):
    model = unit_box(SIRS, b=2, g=0.5, w=0.1)
    derived, other = jaxnsfd.derive(model, scheme), {"b": 1.3, "g": 0.7, "w": 0.4}
    state, dt, time = np.array([0.6, 0.3, 0.2]), 0.2, 0.7
    step = jaxnsfd.step_map(model.replace(parameters=other), scheme, q=2 if derived.q is not None else None)
    phi = -np.expm1(-2 * dt) / 2 if scheme in ("nsfd", "wood") else dt
    names = other | dict(zip("SIR", state)) | {"phi": phi, "q": 2, "t": time}
    for name, formula in derived.definitions.items():
        names[name] = value(formula, names)
    np.testing.assert_allclose([value(x, names) for x in derived.update.values()], step(state, dt, time=time), 1e-12)
    ours = [[value(entry, names) for entry in row] for row in derived.jacobian]
    np.testing.assert_allclose(ours, jax.jit(jax.jacfwd(lambda x: step(x, dt, time=time)))(state), atol=1e-11)
    assert derived.totals == {"S + I + R": scheme not in ("nsfd", "wood", "nsfd2")}


def test_a_formula_that_fails_its_check_is_not_written(monkeypatch):
    monkeypatch.setitem(steps.WRITERS, "nsfd", steps.WRITERS["euler"])
    with pytest.warns(jaxnsfd.SolverWarning, match="check of the update"):
        derived = jaxnsfd.derive(jaxnsfd.load_model("logistic"), dt=0.5)
    assert derived.update is None and derived.jacobian is None and "Solved for" not in derived.latex()
    with pytest.raises(jaxnsfd.InputError, match="no step file"):
        derived.step_toml()


def test_a_scheme_with_no_closed_form_says_so_and_still_has_its_conditions():
    derived = jaxnsfd.derive(jaxnsfd.load_model("logistic", {"r": 1}), lambda f, x, t, dt: x + dt * f(x, t), dt=0.5)
    assert derived.update is None and "no closed form" in derived.notes[0]
    assert [c.value for c in derived.equilibria[1].conditions] == pytest.approx([0.5, 1.5])


@pytest.mark.parametrize("scheme", ["nsfd", "mpe"])
def test_the_step_file_runs_alike_with_forcing_events_and_zeros(scheme, tmp_path):
    equations = {"x": "phi*(1 + sin(t)) - q*(1 - exp(-x))", "y": "q*(1 - exp(-x)) - dt*y^1.5"}
    events = [{"every": 2, "set": {"y": "y/2"}}, {"when": "x > 0.5", "set": {"x": "0.1"}}]
    parameters = {"phi": 0.7, "q": 0.3, "dt": 0.2}
    model = make_model(equations, parameters=parameters, start={"x": 0, "y": 0}, events=events)
    derived = jaxnsfd.derive(model, scheme, dt=0.25, out=tmp_path)
    assert derived.symbols == {"phi": "phi_", "q": "q_"}
    theirs = jaxnsfd.simulate(model, scheme, dt=0.25, q=derived.q, steps=30).states
    np.testing.assert_allclose(jaxnsfd.simulate(jaxnsfd.load_model(tmp_path / "step.toml"), steps=30).states, theirs)


def test_a_choice_by_the_parameters_is_made_and_stated():
    derived = jaxnsfd.derive(unit_box({"x": "(r - d)*x - x^2"}, r=2, d=1))
    assert derived.assumptions == ("-d + r >= 0",) and "max" not in derived.update["x"]


def test_a_small_network_is_written_out_node_by_node():
    top = "[network]\nedges = [[0, 1]]"
    model = make_model(
        {"x": "x*(k - x) + sum_neighbours(other(x) - x)/10"}, {"x": [0, 3]}, top, parameters={"k": [1, 2]}
    )
    derived = jaxnsfd.derive(model, "euler")
    assert value(derived.update["x_1"], {"x_0": 1, "x_1": 3, "k_1": 5, "phi": 1}) == pytest.approx(3 + 6 - 0.2)


CLOSED_FORMS = {
    "quadratic": ({"x": "r*x*(1 - x) - h"}, "(1 + sqrt(1 - 4*h/r))/2"),
    "logarithm": ({"x": "r*x*log(1.5/x) - h*x"}, "1.5*exp(-h/r)"),
    "power": ({"x": "x*(1 - x^r) - h*x"}, "(1 - h)^(1/r)"),
    "sine": ({"x": "h - r*sin(x)"}, "asin(h/r)"),
    "corner": ({"x": "h - min(r*x, 1)"}, "h/r"),
    "saturation": ({"x": "x*(1 - x) - x*y/(1 + x)", "y": "r*x*y/(1 + x) - h*y"}, "h/(r - h)"),
    "standard incidence": ({"x": "h - r*x*y/(x + y) - h*x", "y": "r*x*y/(x + y) - 2*h*y"}, "h/(r - h)"),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_hold_at_other_parameters(name):
    equations, expected = CLOSED_FORMS[name]
    derived, other = jaxnsfd.derive(unit_box(equations, r=1.5, h=0.2), "euler"), {"r": 1.7, "h": 0.3}
    here = value(expected, {"r": 1.5, "h": 0.2})
    (found,) = [e for e in derived.equilibria if e.state[0] == pytest.approx(here)]
    assert value(found.formulas["x"], other) == pytest.approx(value(expected, other), rel=1e-12)


def test_a_root_that_is_simple_only_for_these_values_gets_no_formula():
    (found,) = jaxnsfd.derive(unit_box({"x": "a - x - x^5"}, a=2)).equilibria
    assert found.state == pytest.approx([1]) and found.formulas is None


def test_a_budget_ends_what_would_run_for_long():
    budget, names = Budget(20_000), sympy.symbols("a:h")
    assert budget.attempt(lambda: sympy.factor(sympy.expand(sum(names) ** 12 + 1))) is None
    assert budget.calls <= 0 and Budget(10**6).attempt(lambda: sympy.factor(names[0] ** 2 - 1)) is not None


def test_totals_are_held_and_their_multiplier_is_left_out():
    equations = {"S": "w*R - b*S*I", "I": "b*S*I - g*I", "R": "g*I - w*R"}
    parameters, start = {"b": 0.5, "g": 0.2, "w": 0.05, "N": 1}, {"S": "N - 0.1", "I": 0.1, "R": 0}
    model = make_model(equations, dict.fromkeys("SIR", (0, 1)), parameters=parameters, start=start)
    endemic, healthy = jaxnsfd.derive(model, dt=1).equilibria
    assert healthy.formulas == {"S": "N", "I": "0", "R": "0"} and endemic.formulas["S"] == "g/b"
    assert len(endemic.multipliers) == 2 and all(condition.value > 0 for condition in endemic.conditions)


@given(
    st.lists(st.tuples(st.floats(0, 1.3), st.floats(0, 3.1)), max_size=4),
    st.lists(st.floats(-1.3, 1.3), min_size=1, max_size=4),
)
def test_jurys_conditions_hold_exactly_when_every_root_is_inside(pairs, reals):
    roots = np.array([*reals, *(size * np.exp(1j * sign * angle) for size, angle in pairs for sign in (1, -1))])
    coefficients, values = jury_test(roots)
    np.testing.assert_allclose(coefficients, np.poly(roots)[1:].real, atol=1e-9)
    if np.abs(np.abs(roots) - 1).min() > 1e-9:
        assert len(values) == len(roots) + 1 or (values <= 0).any()
        assert (values > 0).all() == (np.abs(roots) < 1).all()


def test_jurys_conditions_survive_a_very_short_step():
    rates = -np.arange(1.0, 13)
    assert (jury_test(1 + 1e-9 * rates)[1] > 0).all()
    assert not (jury_test(1 + 1e-9 * np.append(rates, [1, 2]))[1] > 0).all()


def test_r0_and_eulers_limit_for_an_epidemic():
    derived = jaxnsfd.derive(seir(), "euler", dt=5, infected=["E", "I"])
    A, b, k, g, m = (other := {"A": 31, "b": 0.0011, "k": 0.4, "g": 0.3, "m": 0.05}).values()
    assert value(derived.r0.formula, other) == pytest.approx(b * A * k / (m * (k + m) * (g + m)))
    expected = {"A": 1, "b": 1, "k": 0.02 / 0.27, "g": -0.9, "m": -1 - 0.02 / 0.27 - 0.1}
    assert derived.r0.elasticities == pytest.approx(expected)
    endemic = derived.equilibria[0]
    assert endemic.stable_below == pytest.approx(2 / 0.4794, rel=1e-3)
    assert endemic.step_stability == "saddle" and endemic.conditions[1].value < 0


REPRODUCTION = {
    "hosts and vectors": ({"x": "a*y*(1 - x) - g*x", "y": "b*x*(1 - y) - m*y"}, "x,y", "sqrt(a*b/(g*m))"),
    "two strains": (
        {"S": "m - (a*x + b*y + m)*S", "x": "a*S*x - g*x", "y": "b*S*y - (g + m)*y"},
        "x,y",
        "max(a/g, b/(g + m))",
    ),
    "vertical": ({"S": "m - m*a*x - b*S*x - m*S", "x": "b*S*x + m*a*x - (g + m)*x"}, "x", "(b + m*a)/(g + m)"),
    "virions": ({"T": "m - m*T - b*T*V", "x": "b*T*V - g*x", "V": "a*x - m*V"}, "x,V", "a*b/(g*m)"),
    "logistic hosts": ({"S": "S*(a - S) - b*S*x", "x": "b*S*x - g*x"}, "x", "a*b/g"),
    "two paths": (
        {"S": "m - b*S*(x + y) - m*S", "x": "a*b*S*(x + y) - g*x", "y": "(1 - a)*b*S*(x + y) - m*y"},
        "x,y",
        "b*(a/g + (1 - a)/m)",
    ),
}


@pytest.mark.parametrize("name", REPRODUCTION)
def test_r0_of_the_textbooks_models(name):
    equations, infected, expected = REPRODUCTION[name]
    here, other = {"a": 0.6, "b": 0.9, "g": 0.3, "m": 0.1}, {"a": 0.4, "b": 1.1, "g": 0.2, "m": 0.15}
    r0 = jaxnsfd.derive(unit_box(equations, **here), "euler", infected=infected.split(",")).r0
    assert (r0.value, value(r0.formula, other)) == pytest.approx((value(expected, here), value(expected, other)))


def test_r0_of_a_closed_population_and_of_a_map():
    equations = {"S": "-b*S*I", "I": "b*S*I - g*I", "R": "g*I"}
    closed = make_model(equations, parameters={"b": 0.5, "g": 0.2, "N": 10}, start={"S": "N - 1", "I": 1, "R": 0})
    assert jaxnsfd.derive(closed, infected=["I"]).r0.formula == "N*b/g"
    yearly = unit_box({"S": "0.1 + 0.9*S*exp(-b*I)", "I": "0.9*S*(1 - exp(-b*I)) + s*I"}, 'kind = "map"', b=2, s=0.5)
    assert jaxnsfd.derive(yearly, infected=["I"]).r0.value == pytest.approx(0.9 * 2 / 0.5)


def test_r0_has_elasticities_where_the_healthy_state_has_no_closed_form():
    r0 = jaxnsfd.derive(unit_box({"S": "a - S - S^5 - b*S*I", "I": "b*S*I - I"}, a=1, b=3), infected=["I"]).r0
    healthy = brentq(lambda s: 1 - s - s**5, 0, 1, xtol=1e-15)
    assert r0.formula is None and r0.value == pytest.approx(3 * healthy)
    assert r0.elasticities == pytest.approx({"a": 1 / (healthy + 5 * healthy**5), "b": 1}, abs=1e-7)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"infected": ["E", "X"]}, 'unknown variable "X"'),
        ({"infected": ["E"]}, "Name every compartment"),
        ({"infected": ["S", "E", "I"]}, '"S" changes even when'),
        ({"dt": -1}, "dt must be above 0"),
    ],
)
def test_refusals_name_the_cause(options, message):
    with pytest.raises(jaxnsfd.InputError, match=message):
        jaxnsfd.derive(seir(), **options)


def test_a_function_has_no_formulas():
    with pytest.raises(jaxnsfd.InputError, match="as a model file"):
        jaxnsfd.derive(jaxnsfd.function_model(lambda x: -x, ["x"], box={"x": (0, 1)}))


def test_names_are_set_as_a_mathematician_sets_them():
    names = ["alpha12", "beta_h", "Lambda", "μ", "gNa", "prey", "S_v", "x1", "x_1", "pine", "K_max"]
    expected = [r"\alpha_{12}", r"\beta_{h}", r"\Lambda", r"\mu", r"g_{\mathrm{Na}}", r"\mathit{prey}", "S_{v}"]
    expected += [r"\mathit{x1}", r"\mathit{x\_1}", r"\mathit{pine}", r"K_{\mathrm{max}}"]
    assert [name.tex() for name in names_as_math(names).values()] == expected


def read_tex(tex):
    """The Python text of a typeset formula in a, b and c."""
    text = re.sub(r"\\(left|right|bigl|bigr|allowbreak )", "", tex).replace(r"\mathbin{\big/}", "/")
    text = text.replace("[", "(").replace("]", ")").replace(r"\cdot", "*").replace(r"\sqrt", "S").replace(r"\exp", "X")
    text = text.replace(r"\mathrm{e}^", "X")
    while "{" in text:
        text = re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", r"((\1)/(\2))", text)
        text = re.sub(r"(?<=[\^SX])\{([^{}]*)\}", r"(\1)", text)
    return re.sub(r"(?<=[abc)0-9])\s*(?=[abcSX(])", "*", text).replace("S", "sqrt").replace("X", "exp")


FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "c", "2", "3"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from("+-*/"), inner).map(lambda x: "({} {} {})".format(*x))
        | st.tuples(st.sampled_from(["(-{})", "({})^2", "({})^-3", "exp(-({})^2)", "sqrt(1 + ({})^2)"]), inner).map(
            lambda x: x[0].format(x[1])
        )
    ),
    max_leaves=40,
)


@given(FORMULAS)
def test_a_typeset_formula_means_what_the_formula_does(text):
    names, numbers = {name: sympy.Symbol(name) for name in "abc"}, {"a": 0.7310, "b": 1.2719, "c": -0.4142}
    try:
        expected, tex = value(text, numbers), Typesetter({x: n for n, x in names.items()})(parse(text, names)).tex
    except (ZeroDivisionError, OverflowError, jaxnsfd.InputError):
        return
    if "times" not in tex and "10^" not in tex:
        assert value(read_tex(tex), numbers) == pytest.approx(expected, rel=1e-7, abs=1e-9)


def test_the_command_writes_its_files_and_keeps_a_title_as_text(cli, tmp_path):
    title = r"50% of $5 & \input{other} #1 <b>*x*</b> é 漢"
    (path := tmp_path / "model.toml").write_text(seir(f"name = '{title}'").text, encoding="utf-8")
    arguments = "derive", path, "--dt", 1, "--infected", "E,I", "--out", (out := tmp_path / "out")
    assert "R0 = A*b*k/(m*(g + m)*(k + m)) = 2.77778" in cli(*arguments).out
    tex, markdown = ((out / name).read_text(encoding="utf-8") for name in ("scheme.tex", "scheme.md"))
    assert r"50\% of \$5 \& \textbackslash{}input\{other\} \#1" in tex and "{6F22}{[U+6F22]}" in tex
    assert not set(markdown.splitlines()[0]) & set("$") and "<b>" not in markdown and r"\*x\*" in markdown
    depths = list(itertools.accumulate({"{": 1, "}": -1}.get(sign, 0) for sign in re.sub(r"\\[\\{}]", "", tex)))
    assert min(depths) == depths[-1] == 0
    assert json.loads((out / "summary.json").read_text(encoding="utf-8"))["model"] == title
    assert "--force" in cli(*arguments, status=2).err
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "scheme.tex"], cwd=out, check=True, timeout=120)


def test_an_infection_that_falls_far_between_outbreaks_is_not_taken_for_a_signed_variable():
    equations = {"S": "n*(H - S) - B/(K + B)*S", "I": "B/(K + B)*S - 0.2*I", "B": "10*I - 0.33*B"}
    model = make_model(equations, parameters={"n": 1e-4, "H": 1e4, "K": 1e6}, start={"S": 1e4, "I": 1, "B": 0})
    assert jaxnsfd.derive(model, infected=["I", "B"]).r0.value == pytest.approx(1e4 * 10 / (1e6 * 0.2 * 0.33))


def test_counts_of_cases_and_deaths_do_not_hide_the_reproduction_number():
    new = "0.5*S*I/(S + I + R)"
    equations = {"S": f"-{new}", "I": f"{new} - 0.12*I", "R": "0.1*I", "D": "0.02*I", "C": new}
    model = make_model(equations, start={"S": 990, "I": 10, "R": 0, "D": 0, "C": 0})
    assert jaxnsfd.derive(model, dt=0.5, infected=["I"]).r0.value == pytest.approx(0.5 / 0.12)
