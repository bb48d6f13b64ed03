"""Paths with noise. Expected values are moments and solutions in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import make_model

import jaxnsfd
from jaxnsfd import InputError
from jaxnsfd.integrate.noise.streams import drawn
from jaxnsfd.models.readers.toml_file import read_toml

WALK = make_model({"x": "0"}, noise={"x": 1}, start={"x": 0})
ROOTED = make_model({"x": "a - x"}, parameters={"a": 0.1, "s": 1}, noise={"x": "s*sqrt(x)"}, start={"x": 1})
ORDERS = {"euler": 1, "nsfd": 1, "wood": 1, "mpe": 1, "nsfd2": 2, "mprk22": 2, "mprk43": 2, "rk4": 2}
ORDERS |= {"dopri5": 2, "rodas4": 2}


def ends(model, start, dt, until, paths=100_000, **options):
    return jaxnsfd.run_ensemble(model, np.tile(start, (paths, 1)), dt, until=until, seed=1, **options).states[:, 0]


def test_the_generator_gives_the_words_of_its_definition():
    def rotated(x, bits):
        return (x << bits | x >> 32 - bits) % 2**32

    s, expected = [1, 2, 3, 4], []
    for _ in range(6):
        expected.append((rotated((s[0] + s[3]) % 2**32, 7) + s[0]) % 2**32)
        shifted = (s[1] << 9) % 2**32
        for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            s[target] ^= s[source]
        s[2], s[3] = s[2] ^ shifted, rotated(s[3], 11)
    assert list(map(int, drawn(tuple(jnp.arange(1, 5, dtype=jnp.uint32)), 6)[0])) == expected


def test_increments_are_normal_and_independent():
    steps = np.diff(jaxnsfd.run_ensemble(WALK, np.zeros((200_000, 1)), 1, steps=4, points=5, seed=3).states[:, 0, :, 0])
    assert stats.kstest(steps.ravel(), "norm").pvalue > 1e-3
    assert np.mean(np.abs(steps) > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), rel=0.2)
    np.testing.assert_allclose(np.corrcoef(np.hstack([steps[1:], steps[:-1] ** 2]).T), np.eye(8), atol=0.01)


def test_a_path_depends_on_its_seed_and_number_alone(monkeypatch):
    many = ends(ROOTED, [1.0], 0.125, 2, 50_000)
    np.testing.assert_array_equal(ends(ROOTED, [1.0], 0.125, 2, 7), many[:7])
    assert jaxnsfd.simulate(ROOTED, dt=0.125, until=2, points=3, seed=1).states[-1] == pytest.approx(many[0])
    monkeypatch.setenv("JAXNSFD_COMPILER", "xla")
    np.testing.assert_allclose(ends(ROOTED, [1.0], 0.125, 2, 7), many[:7], atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*not negative")  # these paths stay far from 0
@pytest.mark.parametrize("scheme", ORDERS)
def test_weak_order_under_additive_noise(scheme):
    """Far from 0, the step is linear. So its stationary variance is that of one step over 1 − slope²."""
    model = make_model({"x": "100 - x"}, {"x": [0, 200]}, noise={"x": 1})
    options, dts = {"scheme": scheme} | ({"q": 0} if scheme in ("nsfd", "wood", "nsfd2") else {}), [0.2, 0.1]
    walk = ends(WALK, [0.0], 1.0, 1, 2000)[:, 0]
    errors = []
    for dt in dts:
        here, beside = (ends(model, [x], dt, dt, 2000, **options)[:, 0] for x in (100.0, 100.01))
        slope = np.mean(beside - here) / 0.01
        # The two half increments weigh in with the slope and with 1, and those of a plain walk with 1 and 1.
        assert np.std(here) / np.std(walk) == pytest.approx(np.sqrt(dt * (1 + slope**2) / 2), rel=0.01)
        errors.append(abs(dt * (1 + slope**2) / 2 / (1 - slope**2) - 0.5))
    assert np.log2(errors[0] / errors[1]) > ORDERS[scheme] - 0.3


@pytest.mark.filterwarnings("ignore:.*not negative")  # these paths stay far from 0
@pytest.mark.parametrize("scheme", ORDERS)
def test_strong_order_one_half_under_multiplicative_noise(scheme):
    text = '[equations]\nx = "-0.1*x"\nw = "0"\n[noise.shared]\nx = "0.8*x"\nw = "1"\n[box]\nx = [0, 2]\nw = [0, 200]'
    errors = []
    for dt in (2**-4, 2**-8):
        x, w = ends(read_toml(text, "growth"), [1.0, 100.0], dt, 1, 2000, scheme=scheme).T
        errors.append(np.abs(x - np.exp(-0.1 - 0.32 + 0.8 * (w - 100))).mean())
    assert np.log2(errors[0] / errors[1]) / 4 == pytest.approx(0.5, abs=0.1)


@settings(max_examples=10)
@given(st.floats(0.2, 3), st.floats(0.01, 2), st.sampled_from([0.05, 0.25]))
def test_noise_under_a_root_keeps_the_sign_and_the_mean(strength, start, dt):
    x = ends(ROOTED.replace(parameters={"s": strength}), [start], dt, 1)
    assert x.min() >= 0 and abs(x.mean() - 0.1 - (start - 0.1) / np.e) < 5 * x.std() / len(x) ** 0.5


def test_an_extinct_population_stays_extinct():
    model = make_model({"x": "x"}, noise={"x": "sqrt(x)"}, start={"x": 1})
    x = jaxnsfd.run_ensemble(model, np.full((20_000, 1), 0.5), 0.01, until=4, points=41, seed=0).states[:, 0, :, 0]
    assert (np.diff((x == 0).astype(int)) >= 0).all()
    assert np.mean(x[:, -1] == 0) == pytest.approx(np.exp(-1 / (1 - np.exp(-4))), abs=0.012)


def test_shared_noise_keeps_a_total_and_both_signs():
    text = '[equations]\nA = "0"\nB = "0"\n[noise.drift]\nA = "sqrt(A*B)"\nB = "-sqrt(A*B)"\n[start]\nA = 1\nB = 1'
    states = ends(read_toml(text, "drift"), [0.3, 0.7], 0.02, 20, 20_000)
    np.testing.assert_allclose(states.sum(axis=1), 1, atol=1e-9)
    assert states.min() == 0 and np.mean(states[:, 1] == 0) == pytest.approx(0.3, abs=0.012)


def test_stratonovich_noise_follows_the_chain_rule():
    model = jaxnsfd.function_model(lambda x: 0 * x, ["x"], noise=lambda x: 0.5 * x, calculus="stratonovich")
    logarithms = np.log(ends(model, [1.0], 0.01, 1))
    assert (logarithms.mean(), logarithms.std()) == pytest.approx((0, 0.5), abs=0.006)


@pytest.mark.parametrize("nodes", [3, 20])
@pytest.mark.parametrize(("table", "correlation"), [("]", 0), (".weather]", 1), (".own]\neach_node = true", 0)])
def test_nodes_have_their_own_noise_unless_it_is_named(nodes, table, correlation):
    model = read_toml(f'[network]\nring = {nodes}\n[equations]\nx = "0"\n[noise{table}\nx = "2"', "ring")
    states = ends(model, np.zeros(nodes), 0.5, 1, 20_000)
    np.testing.assert_allclose(np.cov(states[:, :2].T), [[4, 4 * correlation], [4 * correlation, 4]], atol=0.15)


def test_a_map_adds_its_noise_after_each_step():
    model = make_model({"x": "x/2"}, top='kind = "map"', noise={"x": 1})
    assert ends(model, [0.0], 1, 30).var() == pytest.approx(4 / 3, rel=0.02)


def test_xppauts_white_noise_is_taken_out_of_its_equations(tmp_path):
    (path := tmp_path / "walk.ode").write_text("par s=2\nwiener w\nkick=s*w\nx'=1+kick\ny'=-w\ndone\n")
    x, y = ends(jaxnsfd.load_model(path), [0.0, 0.0], 0.1, 1, 20_000).T
    assert y.var() == pytest.approx(1, rel=0.04) and np.allclose(x, 1 - 2 * y)
    path.write_text("wiener w\nx'=w^2\n")
    with pytest.raises(InputError, match=r"line 2.*factor of a term"):
        jaxnsfd.load_model(path)


def test_a_positive_scheme_is_warned_of_noise_that_passes_zero():
    with pytest.warns(jaxnsfd.SolverWarning, match="not negative"):
        ends(make_model({"x": "1 - x"}, {"x": [0, 2]}, noise={"x": 1}), [1.0], 0.1, 1, 2, scheme="mpe")


def test_without_a_seed_the_noise_is_left_out_with_a_word():
    with pytest.warns(UserWarning, match="noise is left out"):
        assert jaxnsfd.simulate(WALK, until=1).states[-1] == 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: make_model({"x": "-x"}, noise={"y": 1}), '"y"'),
        (lambda: make_model({"x": "-x"}, top='calculus = "strato"', noise={"x": 1}), "stratonovich"),
        (lambda: make_model({"x": "-x"}, noise={"x": 1, "calculus": "ito"}), "top of the file"),
        (lambda: jaxnsfd.simulate(jaxnsfd.load_model("logistic"), until=1, seed=1), "no noise"),
        (lambda: jaxnsfd.simulate(WALK, until=1, seed=1, rtol=1e-6), "fixed steps"),
        (lambda: jaxnsfd.simulate(WALK, until=1, seed=-1), "seed"),
        (lambda: jaxnsfd.simulate(ROOTED, start={"x": -1}, until=1, seed=1), "undefined"),
        (lambda: jaxnsfd.function_model(lambda x: x, ["x", "y"], noise=lambda x: x[:1]), "shape"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(InputError, match=words):
        call()
