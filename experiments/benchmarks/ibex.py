"""A branch-and-prune loop over IBEX's contractors. `experiments.benchmarks.systems` runs it in a process of its own,
as importing codac switches a process to upward rounding.

python -m experiments.benchmarks.ibex NAME SECONDS
"""

import json
import sys
import time
import types

from experiments.problems.equations import CASES

PRECISION, SAME_ROOT = 1e-8, 1e-5


def spelled(text):
    return lambda *parts: Formula(text.format(*parts))


class Formula(str):
    """Arithmetic that writes itself in IBEX's language."""

    __add__, __radd__ = spelled("({0}+({1}))"), spelled("({1}+{0})")
    __sub__, __rsub__ = spelled("({0}-({1}))"), spelled("({1}-{0})")
    __mul__, __rmul__ = spelled("({0}*({1}))"), spelled("({1}*{0})")
    __truediv__, __pow__ = spelled("({0}/({1}))"), spelled("({0}^{1})")


def solve(name, seconds):
    """The roots, the boxes and the time; no number of roots if the time ran out."""
    case = CASES[name]
    names = [Formula(f"x{i}") for i in range(len(case.lower))]
    module = {each: spelled(each + "({0})") for each in ("sin", "cos", "exp", "sinh")}
    rows = case.equations(names, types.SimpleNamespace(**module))

    import codac

    whole = codac.Function(*names, f"({';'.join(rows)})")
    functions = [codac.Function(*names, row) for row in rows]
    single = [codac.CtcFwdBwd(each) for each in functions]
    propagation = codac.CtcPropag(single, 0.01)
    contractors = [propagation, codac.Ctc3BCid(propagation), codac.CtcNewton(whole, 5e8)]
    stack = [codac.IntervalVector(list(map(list, zip(case.lower, case.upper, strict=True))))]
    found, boxes, start = [], 0, time.perf_counter()
    while stack and time.perf_counter() - start < seconds:
        box, boxes = stack.pop(), boxes + 1
        for contractor in contractors:
            if not box.is_empty():
                contractor.contract(box)
        if box.is_empty():
            continue
        if box.max_diam() > PRECISION:
            stack += box.bisect(box.extr_diam_index(False), 0.45)
            continue
        x = list(box.mid())
        if all(max(abs(a - b) for a, b in zip(x, y, strict=True)) > SAME_ROOT for y in found):
            found.append(x)
    return None if stack else len(found), boxes, time.perf_counter() - start


if __name__ == "__main__":
    print(json.dumps(solve(sys.argv[1], float(sys.argv[2]))))
