"""Read the scalar part of IBEX's Minibex language, by turning each formula into Python's syntax tree."""

import ast
import functools
import math
import operator
import re
from typing import NamedTuple

import numpy as np

FAR = 1e8
"""An infinite side is by default cut off here."""
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: lambda a, b: a ** (int(b) if isinstance(b, float) and b.is_integer() else b),
    ast.USub: operator.neg,
    ast.UAdd: lambda a: a,
}


def _tree(text):
    text = re.sub(r"\b([A-Za-z]\w*)", r"_\1", text).replace(
        "._e", ".e"
    )  # A name may be a keyword of Python's.
    return ast.parse(text.replace("^", "**").strip(), mode="eval").body


def _value(tree, names, module):
    of = functools.partial(_value, names=names, module=module)
    match tree:
        case ast.Constant():
            return float(tree.value)
        case ast.Name():
            return names[tree.id[1:]]
        case ast.List():
            return [of(each) for each in tree.elts]
        case ast.UnaryOp():
            return _OPERATORS[type(tree.op)](of(tree.operand))
        case ast.BinOp():
            return _OPERATORS[type(tree.op)](of(tree.left), of(tree.right))
    name, argument = tree.func.id[1:].replace("ln", "log"), of(tree.args[0])
    if name in names:
        return names[name][int(argument) - 1]
    return (
        abs(argument)
        if name == "abs"
        else getattr(np if isinstance(argument, float) else module, name)(argument)
    )


class Model(NamedTuple):
    """The objective is minimised, with the equations 0 and the inequalities at most 0."""

    constants: dict
    places: dict
    lower: np.ndarray
    upper: np.ndarray
    objective: list
    equations: list
    inequalities: list

    def values(self, trees, x, module):
        """Those of some formulas at x, by a module that has `exp`, `sin` and the like."""
        x = [x[i] for i in range(len(self.lower))]
        names = self.constants | {name: x[place] for name, place in self.places.items()}
        return [_value(tree, names, module) for tree in trees]


def read(path, far=FAR):
    text = " ".join(re.sub(r"//.*", "", path.read_text(encoding="latin-1")).split())
    _, *parts = re.split(r"(?i)\b(constants|variables|minimize|constraints|end)\b", text)
    parts = [re.sub(r"\] *,", "];", part) for part in parts]
    sections = {
        name.lower(): re.findall(r"[^;\s][^;]*", body)
        for name, body in zip(parts[::2], parts[1::2], strict=True)
    }
    constants, places, sides, rows = {"pi": math.pi, "oo": math.inf}, {}, [], {"=": [], "<": []}
    for line in sections.get("constants", []):
        name, formula = re.split(r"=|\bin\b", line)
        constants[name.strip()] = float(np.mean(_value(_tree(formula), constants, math)))
    for line in sections["variables"]:
        name, size, ends = re.fullmatch(
            r"(\w+) *(?:\[(\d+)\])? *(?:in(.*))?", line.strip()
        ).groups()
        places[name] = slice(len(sides), len(sides) + int(size)) if size else len(sides)
        sides += [_value(_tree(ends or "[-oo, oo]"), constants, math)] * int(size or 1)
    for line in sections.get("constraints", []):
        left, relation, right = re.split(r"([<>]?=|[<>])", line)
        left, right = (right, left) if ">" in relation else (left, right)
        rows["=" if relation == "=" else "<"].append(_tree(f"{left} - ({right})"))
    if far == np.inf:
        sides = np.where(np.abs(sides) >= FAR, np.copysign(far, sides), sides)
    lower, upper = np.nan_to_num(sides, posinf=far, neginf=-far).T
    return Model(
        constants,
        places,
        lower,
        upper,
        list(map(_tree, sections.get("minimize", []))),
        *rows.values(),
    )
