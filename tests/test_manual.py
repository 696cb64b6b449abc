"""The manual's examples run, and it names all that is public."""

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
    for path in (ROOT / "gdp_jax").glob("*/*.py"):
        source = path.read_text(encoding="utf-8")
        for used in re.findall(r"^from gdp_jax(?:\.| import )(\w+)", source, re.M):
            assert order.index(used) <= order.index(path.parent.name), (path, used)
