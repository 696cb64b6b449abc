"""Write api.md from the source's signatures and docstrings: `python docs/make_api.py`."""

import ast
import importlib
import inspect
import pathlib
import re

MODULES = [
    "",
    ".symmetry",
    ".pure",
    ".paper",
    ".expensive",
    ".scipy",
    ".plots",
    ".intervals",
    ".gp",
    ".samplers",
    ".refinement",
    ".catalogue",
]
HEAD = """# API

Every name here is promised to keep working. This page is made from the docstrings by
`python docs/make_api.py`. [Usage](usage.md) is the place to start.
"""


def prose(docstring):
    """A docstring as Markdown, without its examples."""
    text = re.split(r"^>>>", docstring or "", flags=re.M)[0].strip()
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^ {4}([\w, ]+): ", r"- `\1`: ", text, flags=re.M)
    text = re.sub(
        r"^(Returns|Raises):\n(?: {4}|- )(.*(?:\n {4}.*)*)", r"**\1:** \2", text, flags=re.M
    )
    return text.replace("Args:\n", "").replace("\n    ", " ")


def signature(node, name):
    """On one line if it fits, and else with one argument to a line."""
    given, parts = node.args, []
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults + given.kw_defaults
    for argument, default in zip(given.args + given.kwonlyargs, defaults, strict=True):
        parts += ["*"] if argument in given.kwonlyargs[:1] else []
        if argument.arg not in ("self", "cls"):
            parts.append(ast.unparse(argument) + (f" = {ast.unparse(default)}" if default else ""))
    returns = f" -> {ast.unparse(node.returns)}" if node.name != "__init__" else ""
    line = f"{name}({', '.join(parts)}){returns}"
    if len(line) > 100:
        line = f"{name}(\n" + "".join(f"    {part},\n" for part in parts) + f"){returns}"
    return f"```python\n{line}\n```"


def fields(node):
    """The annotated names of a class, each with the string that follows it."""
    for part, after in zip(node.body, [*node.body[1:], None], strict=True):
        if isinstance(part, ast.AnnAssign) and not re.search("^_|ClassVar", ast.unparse(part)):
            is_text = isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
            text = ": " + " ".join(after.value.value.split()) if is_text else ""
            yield f"- `{re.sub(r' = dataclasses.field.*', '', ast.unparse(part))}`{text}"


def entry(name, item):
    if not callable(item):
        return [f"`{item!r}`"]
    node = ast.parse(inspect.getsource(inspect.unwrap(item))).body[0]
    if isinstance(node, ast.FunctionDef):
        return [signature(node, name), prose(ast.get_docstring(node))]
    parts = [prose(ast.get_docstring(node))]
    for base in (base for base in item.__bases__ if base.__module__.startswith("gdp_jax")):
        if base.__name__.endswith("Fields"):
            group = ast.parse(inspect.getsource(base)).body[0]
            parts += [base.__doc__, "\n".join(fields(group))]
        else:
            parts.append(f"It extends `{base.__name__}`.")
    parts.append("\n".join(fields(node)))
    for method in (part for part in node.body if isinstance(part, ast.FunctionDef)):
        if method.name == "__init__":
            parts += [signature(method, name), prose(ast.get_docstring(method))]
        elif ast.get_docstring(method) and not method.name.startswith("_"):
            is_property = any("property" in ast.unparse(mark) for mark in method.decorator_list)
            own = f"{name}.{method.name}"
            parts += [
                f"`{own}`" if is_property else signature(method, own),
                prose(ast.get_docstring(method)),
            ]
    return parts


def public_names(module):
    return sorted(
        (name for name in module.__all__ if not inspect.ismodule(getattr(module, name))),
        key=str.swapcase,
    )


def page():
    parts = [HEAD.strip()]
    for suffix in MODULES:
        module = importlib.import_module(f"gdp_jax{suffix}")
        parts += [f"## `{module.__name__}`", prose(module.__doc__)]
        for name in public_names(module):
            parts += [f"### `{name}`", *entry(name, getattr(module, name))]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    pathlib.Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
