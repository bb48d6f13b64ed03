import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import make_model

import jaxnsfd
from jaxnsfd import InputError
from jaxnsfd.models.readers.tables.cells import Cell, as_number, decimal_mark, plain_numbers
from jaxnsfd.records import to_json
from jaxnsfd.studies.sweeps.draws.design import design_for

MODEL = make_model({"x": "a + r*x*(1 - x/K) - k*x - delta"}, parameters={"a": 0, "r": 1, "k": 1, "K": 5, "delta": 1})
STAN = """# model = growth_model
#     save_warmup = 1
#       delta = 0.8 (Default)
lp__,accept_stat__,r,delta
-90,0.1,70,80
# Adaptation terminated
# Step size = 0.8
# 0.5, 1.2
-7.1,0.9,1.5,2e-05
-7.3,0.95,2.5,0.25
#
#  Elapsed Time: 0.01 seconds (Warm-up)
"""


def design(draw=None, draws=None, parameters=None, seed=None, model=MODEL):
    return design_for(model, draw, draws, parameters, seed)


@pytest.fixture
def saved(tmp_path):
    def save(text, name="posterior.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def fit_summary(**changes):
    estimates = {"r": {"value": 2, "standard_error": 1.6}, "a": {"value": 0.5, "standard_error": 0.4}}
    pairs = {"r": {"r": 1, "a": -0.8}, "a": {"r": -0.8, "a": 1}}
    summary = {"parameters": estimates, "converged": True, "undetermined": [], "positive": ["r"], "correlations": pairs}
    return json.dumps({key: value for key, value in (summary | changes).items() if value is not None})


@pytest.mark.parametrize(
    ("given", "reference"),
    [
        ("uniform:-1:3", stats.uniform(-1, 4)),
        (" Uniform: −1 :3", stats.uniform(-1, 4)),
        (("loguniform", 0.01, 100), stats.loguniform(0.01, 100)),
        ("normal:2:0.5", stats.norm(2, 0.5)),
        ("lognormal:1:0.5", stats.lognorm(0.5, scale=np.e)),
        (stats.gamma(2, scale=3), stats.gamma(2, scale=3)),
        (stats.Normal(mu=2, sigma=3), stats.norm(2, 3)),
    ],
)
def test_one_draw_falls_between_any_two_neighbouring_quantiles(given, reference):
    found = design({"r": "uniform:0:1", "a": given})
    assert (found.names, found.values.shape, found.values.dtype) == (("r", "a"), (1024, 2), np.float64)
    assert sorted(np.floor(1024 * reference.cdf(found.values[:, 1]))) == list(range(1024))


def test_two_parameters_fill_their_square():
    found = design({"r": "uniform:0:32", "a": "uniform:0:32"}, seed=5)
    assert len(np.unique(found.values.astype(int), axis=0)) == 1024
    assert found.sources == dict.fromkeys("ra", "uniform from 0 to 32")
    assert not np.isin(found.values, design({"r": "uniform:0:32", "a": "uniform:0:32"}, seed=6).values).any()


@pytest.mark.filterwarnings("error")
@settings(deadline=None, derandomize=True, max_examples=50)
@given(
    st.lists(st.floats(-1e308, 1e308), min_size=2, max_size=2, unique=True).map(sorted),
    st.lists(st.integers(1, 300), min_size=2, max_size=2).map(sorted),
    st.integers(0, 2**62),
)
def test_draws_are_finite_within_their_bounds_and_begin_with_those_of_fewer(bounds, counts, seed):
    draw = {"r": ("uniform", *bounds), "a": "normal:0:1e300", "k": "loguniform:1e-300:1e300"}
    fewer, more = (design(draw, count, seed=seed).values for count in counts)
    np.testing.assert_array_equal(more[: counts[0]], fewer)
    assert len(more) == counts[1] and np.isfinite(more).all() and (more[:, 2] > 0).all()
    assert bounds[0] <= more[:, 0].min() and more[:, 0].max() <= bounds[1]


def test_no_seed_is_the_seed_zero():
    np.testing.assert_array_equal(design({"a": "normal:0:1"}).values, design({"a": "normal:0:1"}, seed=0).values)


def test_a_normal_distribution_that_crosses_zero_is_pointed_out():
    with pytest.warns(UserWarning, match='"r" is positive .* 512 of the 1,024 .* lognormal'):
        design({"r": "normal:0:1"})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "nothing to draw"),
        ({"draw": "a=uniform:0:1"}, "map names"),
        ({"draw": {"a": "unifrom:0:1"}}, 'Did you mean "uniform"'),
        ({"draw": {"a": "0:1"}}, "uniform:LOW:HIGH"),
        ({"draw": {"a": "normal:1"}}, "normal:MEAN:SD"),
        ({"draw": {"a": "uniform:0,1:1"}}, "decimal point"),
        ({"draw": {"a": "uniform:0:inf"}}, "HIGH of uniform must be a finite"),
        ({"draw": {"a": "uniform:1:0"}}, "lower bound first"),
        ({"draw": {"a": "uniform:1:1"}}, "--set"),
        ({"draw": {"a": "loguniform:0:1"}}, "loguniform needs bounds above 0"),
        ({"draw": {"a": "normal:0:-1"}}, "SD of normal must be above 0"),
        ({"draw": {"a": "lognormal:1000:50"}}, "logarithm of the median"),
        ({"draw": {"a": stats.gamma}}, "with its numbers"),
        ({"draw": {"a": stats.norm(0, -1)}}, "finite"),
        ({"draw": {"a": stats.norm([0, 1])}, "draws": 2}, "single"),
        ({"draw": {"detla": "uniform:0:1"}}, 'Did you mean "delta"'),
        ({"draw": {"x": "uniform:0:1"}}, "is a variable"),
        ({"draw": {"a": "uniform:0:1"}, "draws": 0}, "at least 1"),
        ({"draw": {"a": "uniform:0:1"}, "draws": 10**12}, "limit of 1,000,000"),
        ({"draw": {"a": "uniform:0:1"}, "seed": -1}, "seed"),
        ({"draw": {"a": "uniform:0:1"}, "parameters": {"a": [1]}}, "both"),
        ({"parameters": {"a": [1, 2]}, "draws": 3}, "2 rows"),
        ({"parameters": {"a": [1, 2], "r": [1]}}, "one length"),
        ({"parameters": {"a": [1, np.nan]}}, "a draw needs one"),
        ({"parameters": {"a": [1, np.inf]}}, "row 2"),
        ({"parameters": {"x": [1]}}, "the model's parameters"),
        ({"parameters": {"a": []}}, "no draws"),
        ({"parameters": {"a": [1, 2], "weight": [-1, -2]}}, "log_weight"),
        ({"parameters": {"r (log10)": [1, 2]}}, "logarithms"),
        ({"parameters": {"r[1]": [1], "r[2]": [2]}}, "a parameter twice"),
        ({"parameters": [1, 2]}, "a path, a fit"),
        ({"parameters": "fitted.toml"}, "folder"),
    ],
)
def test_a_refusal_gives_the_cause_and_the_remedy(options, words):
    with pytest.raises(InputError, match=words):
        design(**options)


def test_an_array_is_not_drawn_whole():
    model = make_model({"x": "power - x"}, parameters={"power": [1, 2] * 4}, network={"ring": 8})
    for options in ({"draw": {"power": "uniform:0:1"}}, {"parameters": {"power": [1, 2]}}):
        with pytest.raises(InputError, match="is an array"):
            design(model=model, **options)
    assert design({"power_1": "normal:9:1"}, parameters={"power_3": [1]}, model=model).names == ("power_1", "power_3")


def test_refusals_and_tables_do_not_wait_for_scipys_statistics():
    script = """
import contextlib, sys, jaxnsfd
from jaxnsfd.studies.sweeps.draws.design import design_for
model = jaxnsfd.load_model("logistic")
design_for(model, None, 1, {"r": [1, 2]}, None)
with contextlib.suppress(jaxnsfd.InputError):
    design_for(model, {"r": "normal:0:1", "E": "uniform:1:0"}, None, None, None)
assert "scipy.stats" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.parametrize(
    "text",
    ["K,k\n1200.5,0.1\n3,4\n", "K;k\r\n1.200,5;0,1\r\n3;4\r\n", "My posterior\n\nK (kg)\tk\n1200,5\t,1\n3\t4\n"],
)
def test_a_table_keeps_its_order_and_tells_case_apart(saved, text):
    found = design(parameters=saved(text))
    assert (found.names, found.values.tolist(), found.notes) == (("K", "k"), [[1200.5, 0.1], [3, 4]], ())


def test_a_workbook_and_a_data_frame_are_tables(tmp_path):
    book = openpyxl.Workbook()
    for row in (["r", "a"], [1, 0.5], [2, -1e-7]):
        book.active.append(row)
    book.save(tmp_path / "draws.xlsx")
    for source in (tmp_path / "draws.xlsx", pandas.DataFrame({"r": [1, 2], "a": [0.5, -1e-7]}, index=[7, 3])):
        assert design(parameters=source).values.tolist() == [[1, 0.5], [2, -1e-7]]


def test_a_title_in_another_case_is_taken_only_if_it_can_mean_nothing_else():
    model = make_model({"N": "r*N - n*d"}, parameters={"r": 1, "n": 1, "d": 1})
    with pytest.warns(UserWarning, match="not used: N, R"):
        found = design(parameters={"N": [1], "R": [2], "r": [3], "D": [4]}, model=model)
    assert (found.names, found.values.tolist()) == (("r", "d"), [[3, 4]])
    assert found.notes == ('The column "D" is taken as the parameter "d".',)


@pytest.mark.parametrize("chains", [1, 2])
def test_stans_output_is_read_without_its_warm_up(saved, chains):
    with pytest.warns(UserWarning, match="not used: lp__, accept_stat__") as caught:
        found = design(parameters=saved(STAN * chains))
    assert (found.names, found.values.tolist()) == (("r", "delta"), [[1.5, 2e-5], [2.5, 0.25]] * chains)
    assert len(caught) == 1 and "warm-up" in found.notes[0]


def test_a_table_of_the_most_rows_is_thinned_to_whole_rows(saved):
    found = design(draws=500, parameters=saved("r,a\n" + "".join(f"{i},{-i}\n" for i in range(100_000))))
    r, a = found.values.T
    assert len(set(r)) == 500 and (r == -a).all() and "at random from the table's 100,000" in found.notes[0]
    assert stats.kstest(r, stats.uniform(0, 1e5).cdf).pvalue > 0.01


@pytest.mark.parametrize("title", ["Weight", "log_weight"])
def test_rows_are_drawn_in_proportion_to_their_weights(title):
    weights = np.array([1e-300, 5, 1, 2, 1e-300, 1e-300, 1e-300, 1e-300])
    found = design(parameters={"a": range(8), title: weights if title == "Weight" else np.log(weights) - 5000})
    assert found.values[:, 0].tolist() == [1] * 5 + [2] + [3] * 2 and "weights" in found.notes[0]


def test_a_distribution_is_independent_of_a_table_whose_rows_alternate():
    found = design({"r": "uniform:0:1"}, parameters={"a": [0, 1, 1, 0] * 256})
    assert found.sources == {"r": "uniform from 0 to 1", "a": "a table"}
    assert abs(np.corrcoef(found.values.T)[0, 1]) < 0.1


@settings(deadline=None, derandomize=True, max_examples=300)
@given(
    st.lists(st.from_regex(r"-?[0-9]{0,4}[.,]?[0-9]{1,4}(e-?[0-9]{1,3})?", fullmatch=True), min_size=1, max_size=3),
    st.sampled_from([",", ";", "\t", None]),
)
def test_the_quick_reading_of_numbers_is_the_careful_one(texts, separator):
    if (quick := plain_numbers([texts], separator)) is not None:
        cells = [Cell(0, "", text) for text in texts]
        assert quick[0].tolist() == [as_number(cell, decimal_mark(cells, separator)) for cell in cells]


def test_a_fit_gives_correlated_draws_and_keeps_a_positive_parameter_positive(saved):
    found = design({"k": "normal:9:1"}, 4096, saved(fit_summary(), "summary.json").parent)
    k, r, a = found.values.T
    assert found.names == ("k", "r", "a") and found.sources["r"] == "a fit" and a.min() < 0
    assert np.mean([k, np.log(r), a], axis=1) == pytest.approx([9, np.log(2), 0.5], abs=0.002)
    covariance = [[1, 0, 0], [0, 0.8**2, -0.8 * 0.8 * 0.4], [0, -0.8 * 0.8 * 0.4, 0.4**2]]
    np.testing.assert_allclose(np.cov([k, np.log(r), a]), covariance, atol=0.005)


def test_a_stored_fit_without_correlations_gives_independent_draws(saved):
    with pytest.warns(UserWarning, match="independently"):
        r, a = design(parameters=saved(fit_summary(correlations=None, positive=None), "fit.json")).values.T
    assert r.min() > 0 > a.min() and abs(np.corrcoef(np.log(r), a)[0, 1]) < 0.02


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (fit_summary(undetermined=["r"]), "do not determine r.*--free"),
        (fit_summary(correlations={"r": {"r": 1, "a": 2}, "a": {"r": 2, "a": 1}}), "contradict"),
        (fit_summary(parameters=["r", "a"]), "no summary of a fit"),
        (fit_summary(parameters={}), "no summary of a fit"),
        (fit_summary(parameters={"z": {"value": 1, "standard_error": 1}}, correlations=None), 'unknown parameter "z"'),
        (fit_summary()[:-9], "no summary of a fit"),
    ],
)
def test_a_fit_that_cannot_be_drawn_from_is_refused(saved, text, words):
    with pytest.raises(InputError, match=words):
        design(parameters=saved(text, "summary.json"))


def test_a_fit_and_its_summary_give_the_same_draws(saved):
    model = jaxnsfd.load_model("logistic")
    fit = jaxnsfd.fit(model, {"t": [0, 1, 2, 3, 4, 6], "x": [2, 5, 11, 24, 38, 71]}, ["r", "E"], guesses=4)
    values = design(parameters=fit, model=model).values
    stored = design(parameters=saved(to_json(fit.summary()), "summary.json"), model=model).values
    np.testing.assert_array_equal(values, stored)
    assert np.median(values, axis=0) == pytest.approx([e.value for e in fit.parameters.values()], rel=0.005)
    assert np.corrcoef(np.log(values.T))[0, 1] == pytest.approx(fit.correlations["r"]["E"], abs=0.01)
