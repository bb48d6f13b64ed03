"""XPPAUT files. The expected values are closed forms, or were recorded from XPPAUT 6.11."""

import math
import operator
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxnsfd
from jaxnsfd import InputError
from jaxnsfd.models.formulas.evaluate import value_of
from jaxnsfd.models.model import system_of


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("ode") / "model.ODE"

    def load(text, *arguments, **options):
        path.write_text(text, encoding="utf-8")
        return jaxnsfd.load_model(path, *arguments, **options)

    return load


def rates(model):
    """The right sides at the start."""
    values = {**model.parameters, **model.start, "(time)": 0.0}
    return [value_of(equation, values) for equation in system_of(model).equations.values()]


def end_of(model, until):
    return jaxnsfd.simulate(model, until=until, points=2).states[-1]


@pytest.mark.filterwarnings("ignore:.*binds tighter")
@pytest.mark.parametrize(
    ("formula", "value"),
    {
        "-2^2": -4,
        "2**3^2": 64,
        "12/3/2-1-1": 0,
        "1+2<2": 1,
        "3*2>1": 3,
        "-1<0": 0,
        "1|0+1": 2,
        "-2&1": 1,
        "2>1&3>2|0": 1,
        "not(2)<1": 1,
        "not 0+1": 2,
        "heav(0)+sign(0)": 1,
        "flr(-.5)": -1,
        "mod(-1,3)": 2,
        "mod(5,-3)": 2,
        "mod(-5,-3)": -5,
        "log(exp(2))+ln(1)+log10(1E3)": 5,
        "if(0)then(1)else(2)*5": 10,
        "sum(1.9,3.9)of(i')": 6,
        "sum(3,1)of(i')": 0,
        "sum(1,2)of(i')^2": 9,
        "2*-3+2^-1*4 # XPPAUT rejects these signs, and this comment": -4,
    }.items(),
)
def test_arithmetic_is_xppauts(load, formula, value):
    assert rates(load(f"x'={formula}")) == pytest.approx([value])


OPERATORS = [
    {"+": operator.add, "-": operator.sub, "|": lambda a, b: bool(a or b)},
    {"*": operator.mul, "&": lambda a, b: bool(a and b)},
    {"<": operator.lt, ">=": operator.ge, "==": operator.eq},
]


@pytest.mark.filterwarnings("ignore:.*binds tighter")
@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(-3, 3), min_size=6, max_size=6),
    st.lists(st.sampled_from([sign for level in OPERATORS for sign in level]), min_size=5, max_size=5),
)
def test_three_levels_of_operators_each_group_from_the_left(load, values, signs):
    text = "".join(f"par a{i}={value}\n" for i, value in enumerate(values))
    text += "x'=A0" + "".join(f"{sign}a{i}" for i, sign in enumerate(signs, start=1))
    for level in reversed(OPERATORS):
        while (place := next((i for i, sign in enumerate(signs) if sign in level), None)) is not None:
            values[place : place + 2] = [int(level[signs.pop(place)](*values[place : place + 2]))]
    assert rates(load(text)) == values


def test_every_spelling_of_a_statement(load):
    model = load(
        '% a comment\r\n" {a=5} a menu\r\nPARAMS Gain=2, b=.5 c\r\nn third=3 % hidden\r\n!d=gain*e\r\n!e=b+1\r\n'
        "f(x, b)=x*b+g(1)\r\ng(u)=u*B\r\nq=f(Y,3)\r\ndX/dt=q+\\\r\n  d\r\ny' = third + c\r\ni y=2\r\nx(0)=-1\r\n"
        "b x-x'\r\nonly x\r\nset fast {gain=9}\r\n@ total=5\r\nd\r\nz'=anything at all"
    )
    assert model.start == {"X": -1, "y": 2}
    assert rates(model) == [2 * 3 + 0.5 + 2 * 1.5, 3]


def test_values_are_set_in_any_case_and_derived_parameters_follow(load):
    model = load("par Iapp=1\n!twice=2*iapp\nV'=twice-v", {"iapp": 4}, start={"v": 1}, box={"v": (0, 2)})
    assert (rates(model), model.box) == ([7], {"V": (0, 2)})


def test_aux_quantities_are_columns(load):
    model = load("x'=0\ninit x=3\nq=x^2\naux q=q\naux P.E.=2*q\naux x=-x")
    assert jaxnsfd.simulate(model, until=1, points=2, columns=["q", "P_E", "x_aux"]).states[0].tolist() == [9, 18, -3]


def test_arrays_and_blocks(load):
    model = load(
        "par k=2,\npar w[1..3]=.[j]\nx[3..1]'=w[j]+[j*2]+[j-1]*x[1]\nx[1..3](0)=k*[j]\ninit x1=9\n"
        "%[1..2]\nu[j]'=x[j+1]\nv[j]'=-1\n%\ninit u[1..2]=5",
        {"k": 10},
    )
    assert model.start == {"x3": 30, "x2": 20, "x1": 10, "u1": 5, "v1": 0, "u2": 5, "v2": 0}
    assert rates(model) == pytest.approx([26.3, 14.2, 2.1, 20, -1, 30, -1])


def test_shift_counts_along_variables_and_then_fixed_quantities(load):
    text = "par n=3,a=10\nnumber b=20\nx0'=sum(0,n-1)of(shift(x0,i'))\nf=7\nx1'=shift(a,1)\ninit x0=1,x1=2"
    assert rates(load(text)) == [10, 20]
    with pytest.raises(InputError, match="unknown parameter"):  # the sum would not follow it
        load(text, {"n": 2})


@pytest.mark.parametrize("text", ["x(t+1)=x+t\n@ dt=.1,meth=euler", "x'=x+t\n@ total=3,METHOD=Disc"])
def test_the_time_of_a_map_counts_its_steps(load, text):
    assert jaxnsfd.simulate(load(text), steps=3).states[:, 0].tolist() == [0, 0, 1, 3]


def test_time_counts_from_t0(load):
    with pytest.warns(UserWarning, match="t0"):
        assert rates(load("x'=1/t\n@ t0=4")) == [0.25]


def test_a_flag_sets_variables_in_turn_and_parameters_last(load):
    model = load(
        "par p=0\nx'=1\na'=0\nb'=0\nc'=0\nf=a+5\n!twice=2*p\nd'=twice\n"
        "global 1 x-1 {a=a+1;p=3;b=10*a+p;c=f}\nglobal -1 {1.5-x} {a=2*a}"
    )
    assert model.variables == ("x", "a", "b", "c", "d", "p")
    assert end_of(model, 2) == pytest.approx([2, 2, 10, 5, 6, 3])


def test_a_ball_bounces_but_not_where_it_starts(load):
    model = load("y'=v\nv'=-2\ninit v=1\nglobal -1 y {v=-v/2}\nglobal 1 y {v=100*heav(.1-t)+v}")
    assert end_of(model, 1.25) == pytest.approx([1 / 16, 0], abs=1e-7)


def test_a_flag_at_time_0_computes_starts(load):
    assert load("par a=3\nx'=0\ny'=0\nglobal 0 t {x=a;y=x+1}", {"a": 5}).start == {"x": 5, "y": 6}


@pytest.mark.parametrize(
    ("options", "box"),
    {
        "xplot=Y,yplot=x,xlo=-1,xhi=2,ylo=3,yhi=4,xp2=z": {"y": (-1, 2), "x": (3, 4)},
        "xp=y xhi=2 ylo=4 yhi=3": {"y": (0, 2), "x": (3, 4)},
        "xp=t,yp=x,xlo=0,xhi=9,ylo=0,yhi=1": {},
        "yp=y,xlo=0,xhi=9,ylo=0,yhi=1": {},
        "xp=x,yp=y": {},
        "xp=x,yp=y,zp=z,axes=3,xlo=-1,xhi=1,ylo=-1,yhi=1": {},
        "xp=x,yp=y,zp=z,axes=3d,xmin=0,xmax=1,ymin=0,ymax=2,zmin=0,zmax=3": {"x": (0, 1), "y": (0, 2), "z": (0, 3)},
    }.items(),
)
def test_only_a_plot_of_variables_gives_a_box(load, options, box):
    assert load(f"x'=1\ny'=1\nz'=1\n@ {options}").box == box


@pytest.mark.parametrize(("options", "period"), [("", math.tau), (",tor_per=6.283", math.tau), (",tor_per=1", 1)])
def test_a_folded_variable_is_an_angle(load, options, period):
    assert load(f"x'=1\ny'=1\n@ fold=Y{options}").periodic == {"y": period}


@pytest.mark.parametrize("line", ['forcing_period = "2*pi/w"', "forcing_period=2*pi/w"])
def test_a_forcing_period_is_given_as_in_a_model_file(load, line):
    assert load(f"{line}\npar w=1\nx'=cos(w*t)-x", {"w": 2}).forcing_period == pytest.approx(math.pi)


def test_the_translation_is_a_model_file(load, tmp_path):
    model = load("par μ=2\nx’=−μ*x\ninit x=3\nglobal -1 x-1 {x=μ}", {"μ": 4})
    (path := tmp_path / "model.toml").write_text(jaxnsfd.to_toml(model), encoding="utf-8")
    assert rates(jaxnsfd.load_model(path)) == [-12]


@pytest.mark.parametrize(
    ("text", "warning", "rate"),
    [
        ("par a=2\nx'=x\nx(0)=a", 'line 3: "x" starts at 0', 0),
        ("x'=x\nx(0)=2*3", "starts at 2", 2),
        ("x'=x\nx(0)= -2", "starts at 0", 0),
        ("x'=x\n# \\alpha\ninit x=1", "line 3 is part of a comment", 0),
        ("a=2*b\nb=x+1\nx'=a", 'line 1: "a" reads "b" before line 2 .* stale', 2),
        ("x'=if(x>1+2)then(1)else(0)", "line 1: a comparison binds tighter", 1),
    ],
)
def test_a_surprise_of_xppauts_gets_a_warning(load, text, warning, rate):
    with pytest.warns(UserWarning, match=warning):
        assert rates(load(text)) == [rate]


@pytest.mark.filterwarnings("ignore:.*stale")
@pytest.mark.parametrize(
    ("line", "words"),
    {
        "y'=delay(x,1)": "delay",
        "table w % 3 0 1 t": "table",
        "markov z 2": "Markov",
        "volt u=1": "Volterra",
        "u(t)=int{exp(-t)#u}": "Volterra",
        "y'=ran(1)": r"\(ran\)",
        "unused(u)=erf(u)": "erf",
        "0=x-1": "algebraic",
        "special k=conv(even,3,1,w,x)": "special",
        "export {x} {y}": "export",
        "options other.opt": "options",
        "y'=a*(x": "ends where",
        "y'=2x": "expected an operator",
        "y'=aa": 'Did you mean "a"',
        "y'=max(1,2,3)": "takes 2",
        "y''=-y": "no statement",
        "hello there": "no statement",
        "y'=1\\ +2": "backslash",
        "par b=1/3": "reads 1/3 as 1",
        "par b=0,5": "decimals",
        "x(0)=0,5": "must be a number",
        "init z=1": "unknown variable",
        "A=2": "line 1 too",
        "T'=1": "time",
        "sin(u)=u": "function",
        "y'=f(1)\nf(u)=f(u)": "calls itself",
        "y'=1&not(x)": "brackets",
        "y'=1/0": "undefined",
        "p=p+1\ny'=p": "circular",
        "p=q\nq=2\ny(t+1)=p": "stale",
        "!p=x\ny'=p": "derived",
        "!p=q\n!q=p": "circular",
        "y'=sum(0,x)of(1)": "must not change",
        "y'=sum(0,1)of(sum(0,1)of(i'))": "one index",
        "y'=shift(x,5)": "past",
        "y[1..2]'=[j/2]": r"\[j/2\]",
        "y[1..2]'=[J]": r"\[J\]",
        "init x[1..2]=1,y[1..2]=1": "one range",
        "y'=[j]": "outside an array",
        "%[1..2]\ny[j]'=1": "no end",
        "global 0 x-1 {x=0}": "sign 0",
        "global 0 t {x=x+1}": "several times",
        "global 1 x>1 {x=0}": "comparison",
        "global 1 x-1 {arret=1}": "arret",
        "global 1 x-1 {z=1}": "unknown variable",
        "global 1 x-1 x=0": "a flag needs",
        "global 1 x-1 {x=0}\n@ meth=d": "in a map",
        "@ meth = discrete": "spaced",
        "@ meth=newton": "no method",
        "@ fold=z": "unknown variable",
    }.items(),
)
def test_what_is_not_understood_is_named_with_its_line(load, line, words):
    with pytest.raises(InputError, match=f"line 3: .*{words}"):
        load(f"par a=1\nx'=-a*x\n{line}\n")


@pytest.mark.parametrize(
    "text",
    [
        f"x[1..{'9' * 5000}]'=1",
        "x[1..5000]'=-x[j]",
        "%[1..9000]\na[j]=1\nb[j]=1\nc[j]=1\n%\nx'=1",
        "x'=sum(0,1e12)of(x)",
        "x'=" + "(" * 5000 + "x" + ")" * 5000,
        "x'=f40(x)\nf0(u)=u\nf[1..40](u)=f[j-1](u)+f[j-1](u)",
    ],
    ids=["range", "variables", "block", "sum", "brackets", "functions"],
)
def test_huge_input_is_refused_quickly(load, text):
    began = time.process_time()
    with pytest.raises(InputError, match=r"line \d+: .*limit"):
        load(text)
    assert time.process_time() - began < 5


def test_only_files_in_its_own_folder_are_included(tmp_path):
    (parts := tmp_path / "own" / "parts").mkdir(parents=True)
    (tmp_path / "outer.inc").write_text("par a=1\n")
    (parts / "link.inc").symlink_to(tmp_path / "outer.inc")
    (parts / "good.inc").write_text("par a=3\n#done\npar a=4\n")
    (parts / "bad.inc").write_text("\npar a=?\n")

    def including(name):
        (path := parts.parent / "model.ode").write_text(f"#include what is needed\n#include {name}\nx'=a\n")
        return jaxnsfd.load_model(path)

    assert rates(including("parts/good.inc")) == [3]
    refusals = dict.fromkeys(("../outer.inc", tmp_path / "outer.inc", "parts/link.inc"), "line 2: .*leads out")
    refusals |= {"model.ode": "twice", "none.inc": "no file", "parts/bad.inc": 'line 2 of "bad.inc"'}
    for name, words in refusals.items():
        with pytest.raises(InputError, match=words):
            including(name)


def test_a_spiking_cell_follows_xppauts_trajectory(load):
    model = load(
        "par a=.02,b=.2,c=-65,d=2,I=10\ndv/dt=.04*v**2+5*v+140-u+I\ndu/dt=a*(b*v-u)\n"
        "global 1 {v-30} {v=c;u=u+d}\ninit v=-65,u=-13"
    )
    np.testing.assert_allclose(end_of(model, 40), [-26.095728, -7.5162091], rtol=1e-5)
