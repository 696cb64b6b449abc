"""The manual's examples run, and it names all that is public."""

import importlib
import pathlib
import re

import pytest

ROOT = pathlib.Path(__file__).parents[1]
PACKAGES = [
    "",
    ".paper",
    ".intervals",
    ".expensive",
    ".gp",
    ".samplers",
    ".refinement",
    ".catalogue",
]


def test_the_readme_example(capsys):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", readme, re.S)[1], {})
    assert "9 points (4 minima, 1 maximum, 4 saddles); complete; proved" in capsys.readouterr().out


@pytest.mark.parametrize("package", PACKAGES)
def test_the_api_page_is_whole(package):
    words = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert set(importlib.import_module(f"gdp_jax{package}").__all__) <= words


def test_imports_run_the_way_that_the_manual_says():
    table = (ROOT / "docs" / "method.md").read_text(encoding="utf-8").partition("## Layout")[2]
    order = re.findall(r"^\| `(\w+)", table, re.M)
    for path in (ROOT / "gdp_jax").glob("*/*.py"):
        source = path.read_text(encoding="utf-8")
        for used in re.findall(r"^from gdp_jax(?:\.| import )(\w+)", source, re.M):
            assert order.index(used) <= order.index(path.parent.name), (path, used)
