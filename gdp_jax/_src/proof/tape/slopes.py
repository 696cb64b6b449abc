"""The derivative of each operation, as a short piece of tape that the kernel copies wherever it needs one."""

import math
from collections.abc import Callable

import numpy as np

from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.nodes import Nodes, Recorder


def _bell(a: Nodes) -> Nodes:
    return a.recorder.scalar(2 / math.sqrt(math.pi), is_rounded=True) * (-(a * a)).to(op.EXP)


_BY_FIRST: dict[int, Callable[[Nodes, Nodes, Nodes], Nodes]] = {
    op.ADD: lambda a, b, y: a.recorder.scalar(1.0),
    op.SCALE: lambda a, b, y: b,
    op.PRODUCT: lambda a, b, y: b,
    op.SQUARE: lambda a, b, y: 2 * a,
    op.ABSOLUTE: lambda a, b, y: 1 - 2 * (a < 0),
    op.POWER: lambda a, b, y: b * a ** (b - 1),
    op.REAL_POWER: lambda a, b, y: b * a ** (b - 1),
    op.RECIPROCAL: lambda a, b, y: -(a**-2),
    op.SQRT: lambda a, b, y: 0.5 / y,
    op.CBRT: lambda a, b, y: y**-2 / 3,
    op.EXP: lambda a, b, y: y,
    op.EXPM1: lambda a, b, y: a.to(op.EXP),
    op.LOG: lambda a, b, y: 1 / a,
    op.LOG1P: lambda a, b, y: 1 / (1 + a),
    op.X_LOG_X: lambda a, b, y: a.to(op.LOG) + 1,
    op.SIN: lambda a, b, y: a.to(op.COS),
    op.COS: lambda a, b, y: -a.to(op.SIN),
    op.ASIN: lambda a, b, y: (1 - a * a) ** -0.5,
    op.ATAN: lambda a, b, y: 1 / (1 + a * a),
    op.SINH: lambda a, b, y: a.to(op.COSH),
    op.COSH: lambda a, b, y: a.to(op.SINH),
    op.TANH: lambda a, b, y: 1 - y * y,
    op.ASINH: lambda a, b, y: (1 + a * a) ** -0.5,
    op.ACOSH: lambda a, b, y: (a * a - 1) ** -0.5,
    op.ATANH: lambda a, b, y: 1 / (1 - a * a),
    op.LOGISTIC: lambda a, b, y: y * (1 - y),
    op.SOFTPLUS: lambda a, b, y: a.to(op.LOGISTIC),
    op.ERF: lambda a, b, y: _bell(a),
    op.ERFC: lambda a, b, y: -_bell(a),
    op.LGAMMA: lambda a, b, y: a.to(op.POLYGAMMA, 0),
    op.POLYGAMMA: lambda a, b, y: a.to(op.POLYGAMMA, b + 1),
    op.LOG_SUM: lambda a, b, y: (a - b).to(op.LOGISTIC),
}
"""That of y by its operand a. Where b can vary too, the operation is symmetric."""


def write(recorder: Recorder) -> np.ndarray:
    """For each operation, where its piece starts and ends. A piece's first four nodes stand for a, b, y and a factor."""
    pieces = np.zeros((op.LOG_SUM + 1, 2), np.int32)
    for code, slope in _BY_FIRST.items():
        start, blanks = recorder.size, recorder.write(op.COPY, np.zeros(4, np.int32))
        pieces[code] = start, (slope(blanks[0], blanks[1], blanks[2]) * blanks[3]).ids + 1
    return pieces
