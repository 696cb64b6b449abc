"""The manual's examples run, and it names all that is public."""

import pathlib
import re
import runpy

ROOT = pathlib.Path(__file__).parents[1]


def test_the_readme_example(capsys):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", readme, re.S)), {})
    printed = capsys.readouterr().out
    assert "9 points (4 minima, 1 maximum, 4 saddles); complete; proved" in printed
    assert "4 points (4 minima)" in printed


def test_the_api_page_is_what_the_docstrings_give():
    page = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert page == (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), "run docs/make_api.py"


def test_every_link_leads_to_a_file_and_a_heading():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}

    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for name, anchor in re.findall(
            r"]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page,
                name,
                anchor,
            )
