"""The manual's examples run, and it names all that is public."""

import ast
import graphlib
import pathlib
import re
import runpy

ROOT = pathlib.Path(__file__).parents[1]


def test_the_readme_example(capsys):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", readme, re.S)[1], {})
    assert "9 points (4 minima, 1 maximum, 4 saddles); complete; proved" in capsys.readouterr().out


def test_the_api_page_is_what_the_docstrings_give():
    page = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert page == (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), "run docs/make_api.py"


def test_imports_run_the_way_that_the_manual_says():
    table = (ROOT / "docs" / "method.md").read_text(encoding="utf-8").partition("## Layout")[2]
    order = re.findall(r"^\| `(\w+)", table, re.M)
    for name, used in imports().items():
        own = name.split(".")[1:2]
        for other in (module.split(".")[1:2] for module in used):
            assert not (own and other) or order.index(*other) <= order.index(*own), (name, other)


def test_imports_make_no_circle():
    graph = {name: used - {name} for name, used in imports().items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 100


def imports():
    """The modules of the package that each of its modules names, wherever in the file."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "gdp_jax").rglob("*.py")
        if path.stem != "__main__"
    }
    graph = {}
    for name, path in paths.items():
        graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                parent = getattr(node, "module", alias.name)
                graph[name] |= {
                    next((m for m in (f"{parent}.{alias.name}", parent) if m in paths), name)
                }
    return graph
