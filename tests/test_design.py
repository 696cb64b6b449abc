"""The code keeps to docs/design.md."""

import ast
import graphlib
import pathlib
import re
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[1]
SOURCE = ROOT / "gdp_jax" / "_src"
TEXTS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path.read_text(encoding="utf-8")
    for path in (ROOT / "gdp_jax").rglob("*.py")
}
STEPS = r"solvers\.(newton|lbfgs|linalg|pool)|refinement\.(moves|redraw|target|smc)|verification|samplers|bayes\.gp"


@pytest.fixture(scope="module")
def imports():
    """The other modules of the package that each names, wherever in its file."""
    graph = {name: set() for name in TEXTS}
    for name, text in TEXTS.items():
        for node in ast.walk(ast.parse(text)):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                parent = getattr(node, "module", alias.name)
                graph[name] |= {
                    next((m for m in (f"{parent}.{alias.name}", parent) if m in TEXTS), name)
                } - {name}
    return graph


def test_imports_run_the_way_that_the_table_says(imports):
    page = (ROOT / "docs" / "design.md").read_text(encoding="utf-8").partition("\n## ")[0]
    rows = re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", page, re.M)
    wings = {wing: re.findall(r"\w+", parts) for wing, parts in rows}
    order = [(wing, part) for wing, parts in wings.items() for part in parts]
    inner = {name: tuple(name.split(".")[2:4]) for name in TEXTS if name.count(".") > 2}
    assert len(wings) <= 10 and set(order) == set(inner.values())
    assert {path.name for path in SOURCE.glob("[!_]*")} == set(wings)
    for name, place in inner.items():
        for used in imports[name]:
            assert used in inner and order.index(inner[used]) <= order.index(place), (name, used)


def test_imports_make_no_circle_and_none_is_hidden(imports):
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports) > 100
    assert not [
        name for name, text in TEXTS.items() if re.search(r"import_module\(\s*.gdp_jax", text)
    ]


def test_public_files_only_name_things():
    for path in (ROOT / "gdp_jax").glob("*.py"):
        assert not re.search(r"^(def|class) ", path.read_text(encoding="utf-8"), re.M), path


def test_steps_know_no_budget_ranks_or_hardware():
    steps = {name: text for name, text in TEXTS.items() if re.search(STEPS, name)}
    assert len(steps) > 30
    assert not [
        name for name, text in steps.items() if re.search(r"\.meter\b|\.team\b|\bHardware\b", text)
    ]


def test_importing_the_package_loads_neither_plots_nor_numba():
    code = "import gdp_jax, sys; sys.exit('matplotlib' in sys.modules or 'numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
