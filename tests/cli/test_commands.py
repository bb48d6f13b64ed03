import pytest
from support import DATA


def test_basins_prints_a_table_and_writes_a_picture(cli, tmp_path):
    result = cli("basins", "logistic", "--set", "E=3", "--grid", 10, "--out", tmp_path)
    assert "equilibrium  (3)" in result.out and "100.00%" in result.out
    assert (tmp_path / "basins.png").read_bytes().startswith(b"\x89PNG")


def test_json_is_all_that_is_printed(cli):
    summary = cli("basins", DATA / "blow_up.toml", "--box", "x=−3:2", "--grid", 10, "--json").json
    assert (summary["attractors"][0]["count"], summary["diverged"]) == (8, 2)
    assert cli("equilibria", "logistic", "--json").json["equilibria"][1]["eigenvalues"] == [pytest.approx([-1, 0])]
    assert cli("show", "logistic", "--json").json["gain"] == {"x": "r*x"}


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ("basins mutalism", '"mutualism"'),
        ("basins missing.toml", "cannot read"),
        ("basins mutualism --dt=-1", "dt"),
        ("basins mutualism --dt=nan", "dt"),
        ("basins mutualism --grid=0", "grid"),
        ("basins mutualism --grid=1.5", "--grid"),
        ("basins mutualism --grid=1000000000", "limit"),
        ("basins mutualism --set=alpha=1", "alpha12"),
        ("basins mutualism --set=r1=0,5", "decimal points"),
        ("basins mutualism --set=x=1", "variable"),
        ("basins mutualism --box=x=5:1", "box"),
        ("basins mutualism --start=x=5", "--box"),
        ("basins mutualism --scheme=eular", '"euler"'),
        ("basins mutualism --device=tpu", "cpu"),
        ("", "COMMAND"),
    ],
)
def test_bad_input_gets_one_message(cli, arguments, word):
    result = cli(*arguments.split(), status=2)
    assert word in result.err and result.err.count("\n") == 1 and not result.out


@pytest.mark.parametrize(("name", "begins"), [("a.csv", b"t,x,y\n0.0,30.0,10.0\n"), ("a.png", b"\x89PNG")])
def test_simulate_writes_a_file_and_replaces_none(cli, tmp_path, name, begins):
    arguments = ("simulate", "mutualism", "--until", 5, "--out", tmp_path / name)
    cli(*arguments)
    assert (tmp_path / name).read_bytes().startswith(begins)
    assert "--force" in cli(*arguments, status=2).err
