import ast
import graphlib
import subprocess
import sys

from support import ROOT

import jaxnsfd

LAYERS = [
    "cli",
    "plots",
    "studies",
    "jobs",
    "analysis",
    "basins",
    "attractors",
    "stability",
    "integrate",
    "schemes",
    "models",
    "compiling",
]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down_the_layers():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "jaxnsfd" / layer).rglob("*.py"):
            used = {name.split(".")[1] for name in imports_of(path) if name.startswith("jaxnsfd.")}
            assert not used & set(LAYERS[:rank]), path


def test_imports_form_no_circle():
    """Those inside functions and for type checkers count too."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "jaxnsfd").rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    uses = {name: {used for used in imports_of(path) if used in paths} - {name} for name, path in paths.items()}
    order = list(graphlib.TopologicalSorter(uses).static_order())
    assert order.index("jaxnsfd.basins.loop") < order.index("jaxnsfd.studies.maps.job")


def test_every_folder_belongs_to_a_layer():
    assert {path.parent.name for path in (ROOT / "jaxnsfd").glob("*/__init__.py")} == set(LAYERS)


def test_no_module_reaches_into_the_private_names_of_another():
    for path in (ROOT / "jaxnsfd").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {
            "_exit",
            "_replace",
            "_asdict",
            "_fields",
            "_samples",
            "_print_Function",
        }
        own |= {node.target.id for node in nodes if isinstance(node, ast.AnnAssign) and hasattr(node.target, "id")}
        used = {n.attr for n in nodes if isinstance(n, ast.Attribute) and getattr(n.value, "id", None) != "self"}
        used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
        assert not {name for name in used - own if name.startswith("_") and not name.endswith("__")}, path


def test_experiments_use_the_public_interface_alone():
    looking_inside = {ROOT / "experiments" / "benchmarks" / f"{name}.py" for name in ("phases", "devices")}
    for path in set((ROOT / "experiments").rglob("*.py")) - looking_inside:
        assert not [name for name in imports_of(path) if name.count(".") > 1 and name.startswith("jaxnsfd.")], path


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for name in jaxnsfd.__all__:
        assert getattr(jaxnsfd, name) is not None
        assert f"`{name}" in manual


def test_a_script_gets_doubles_and_keeps_its_own_settings():
    script = """
import jax, jaxnsfd
(attractor,) = jaxnsfd.map_basins(jaxnsfd.load_model("logistic", {"E": 1 / 3}), 8).attractors
assert abs(attractor.state[0] - 1 / 3) < 1e-15 and not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
