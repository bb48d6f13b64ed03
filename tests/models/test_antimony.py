"""Antimony files. The expected values are closed forms."""

import math

import pytest

import jaxnsfd
from jaxnsfd import InputError
from jaxnsfd.models.readers import antimony

pytest.importorskip("antimony")

DECAY = "S -> ; k*S\nS = 4; k = 0.5\n"
PART = "model decay(S, k)\n  S -> ; k*S\nend\n"
WHOLE = "model main()\n  species D = 4; rate = 0.5\n  A: decay(D, rate)\n  at time > 2: D = D + 3\nend\n"


@pytest.fixture
def load(tmp_path):
    (folder := tmp_path / "own").mkdir()

    def load(text, **options):
        (folder / "model.ANT").write_text(text, encoding="utf-8")
        return jaxnsfd.load_model(folder / "model.ANT", **options)

    return load


def end_of(model, until):
    return jaxnsfd.simulate(model, until=until, points=2).states[-1]


@pytest.mark.parametrize(("amounts", "start"), [(False, 4), (True, 8)])
def test_species_are_concentrations_or_amounts(load, amounts, start):
    model = load(f"compartment c = 2; species S in c\n{DECAY}", amounts=amounts)
    assert (model.name, end_of(model, 4)) == ("model", pytest.approx([start / math.e]))


def test_submodels_are_imported_from_the_files_own_folder(load, tmp_path, monkeypatch):
    (parts := tmp_path / "own" / "parts").mkdir()
    (parts / "all.ant").write_text('import "decay.ant"')
    (parts / "decay.ant").write_text(PART, encoding="utf-16")
    (tmp_path / "decay.ant").write_text(PART.replace("k*S", "0"))
    monkeypatch.chdir(tmp_path)
    model = load(f'// import "none.ant"\nimport /* it */ "parts/all.ant"\n{WHOLE}')
    assert end_of(model, 5) == pytest.approx([4 * math.exp(-2.5) + 3 * math.exp(-1.5)])
    with pytest.raises(InputError, match="line 1: import: there is no file"):
        load(f'import "decay.ant"\n{WHOLE}')


def test_an_sbml_file_is_imported(load, tmp_path):
    import antimony as library

    library.loadAntimonyString(f"model part()\ncompartment c = 1; species S in c\n{DECAY}end")
    (tmp_path / "own" / "part.xml").write_text(library.getSBMLString("part"))
    assert end_of(load('import "part.xml"\nA: part()'), 2) == pytest.approx([4 / math.e])


@pytest.mark.parametrize(
    ("statement", "words"),
    {
        'import "../outer.ant"': "leads out",
        'k = 1; import \\\n"link.ant"': "leads out",
        'import "through.ant"': 'line 1 of "through.ant": import: .*leads out',
        'import "model.ANT"': "itself",
        'import "entities.xml"': "DOCTYPE",
        "import outer": "in quotes",
    }.items(),
)
def test_no_import_leaves_the_folder(load, tmp_path, statement, words):
    (tmp_path / "outer.ant").write_text(PART)
    (tmp_path / "own" / "link.ant").symlink_to(tmp_path / "outer.ant")
    (tmp_path / "own" / "through.ant").write_text(f'import "{tmp_path}/outer.ant"')
    (tmp_path / "own" / "entities.xml").write_text('<!DOCTYPE sbml [<!ENTITY a SYSTEM "../outer.ant">]><sbml/>')
    with pytest.raises(InputError, match=f"line 1: import: .*{words}"):
        load(f"{statement}\n{DECAY}")


@pytest.mark.parametrize(
    ("statement", "words"),
    {
        "x = (1": "syntax error",
        "x' = delay(S, 1); x = 0": "a delay",
        "at 1 after time > 2: S = 1": "an event with a delay",
        "0 = S + x": "algebraic",
        "S -> P;": "no kinetic law",
        "x' = unset; x = 0": '"unset" has no value',
        "α = 1": "ASCII",
        "/* open": "never closed",
    }.items(),
)
def test_an_error_names_its_line_after_long_comments_and_notes(load, statement, words):
    with pytest.raises(InputError, match=f"line 7: .*{words}"):
        load(f"/* a delay(S, 1)\n*/\n{DECAY}S notes ```after\nimport```\n{statement}")


def test_a_stray_statement_does_not_replace_the_model(load):
    with pytest.raises(InputError, match="outside every model"):
        load(f"model decay()\n{DECAY}end\nk = 2")


@pytest.mark.parametrize(("script", "words"), [("import os; os._exit(9)", "crashed"), ("while True: pass", "finish")])
def test_a_library_that_crashes_or_hangs_gives_an_error(load, tmp_path, monkeypatch, script, words):
    (tmp_path / "worker.py").write_text(script)
    monkeypatch.setattr(antimony, "WORKER", tmp_path / "worker.py")
    monkeypatch.setattr(antimony, "ANTIMONY_SECONDS", 0.5 if words == "finish" else 20)
    with pytest.raises(InputError, match=words):
        load(DECAY)


def test_the_missing_extra_is_named(load, monkeypatch):
    monkeypatch.setattr(antimony, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install .jaxnsfd\[antimony\]"):
        load(DECAY)
