"""Complex arithmetic, on the two real parts."""

from collections.abc import Callable
from typing import NamedTuple

from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.entrywise import angle
from gdp_jax._src.proof.tape.nodes import Nodes


class Complex(NamedTuple):
    """An array of complex numbers."""

    real: Nodes
    imag: Nodes


def product(
    a: Complex, b: Complex, times: Callable[[Nodes, Nodes], Nodes] = Nodes.__mul__
) -> Complex:
    """Entry by entry, or by another way to multiply the parts."""
    return Complex(
        times(a.real, b.real) - times(a.imag, b.imag), times(a.real, b.imag) + times(a.imag, b.real)
    )


def _squared_size(z: Complex) -> Nodes:
    return z.real * z.real + z.imag * z.imag


def _inverse(z: Complex) -> Complex:
    return Complex(z.real / _squared_size(z), -z.imag / _squared_size(z))


def power(z: Complex, n: int) -> Complex:
    """By repeated squaring."""
    if n <= 1:
        one = Complex(z.real**0, 0 * z.real**0)
        return z if n == 1 else one if n == 0 else _inverse(power(z, -n))
    half = power(z, n // 2)
    return product(product(half, half), z) if n % 2 else product(half, half)


def _equal(a: Complex, b: Complex) -> Nodes:
    return a.real.equals(b.real) & a.imag.equals(b.imag)


def _of_parts(z: Complex, of_real: tuple[int, int], of_imag: tuple[int, int]) -> Complex:
    return Complex(*(z.real.to(p) * z.imag.to(q) for p, q in zip(of_real, of_imag, strict=True)))


def _conjugate(z: Complex) -> Complex:
    return Complex(z.real, -z.imag)


def _quotient(above: str, below: str) -> Callable[[Complex], Complex]:
    return lambda z: product(FORMULAS[above](z), _inverse(FORMULAS[below](z)))  # type: ignore[arg-type]


def _root(z: Complex) -> Complex:
    """The principal square root."""
    size, half = _squared_size(z) ** 0.25, angle(z.imag, z.real) / 2
    return Complex(size * half.to(op.COS), size * half.to(op.SIN))


FORMULAS: dict[str, Callable[..., Complex | Nodes]] = {
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "complex": lambda a, b: Complex(a.real, b.real),
    "abs": lambda z: _squared_size(z).to(op.SQRT),
    "eq": _equal,
    "ne": lambda a, b: ~_equal(a, b),
    "conj": _conjugate,
    "mul": product,
    "square": lambda z: product(z, z),
    "div": lambda a, b: product(a, _inverse(b)),
    "exp": lambda z: _of_parts(z, (op.EXP, op.EXP), (op.COS, op.SIN)),
    "log": lambda z: Complex(_squared_size(z).to(op.LOG) / 2, angle(z.imag, z.real)),
    "sin": lambda z: _of_parts(z, (op.SIN, op.COS), (op.COSH, op.SINH)),
    "cos": lambda z: _conjugate(_of_parts(z, (op.COS, op.SIN), (op.COSH, op.SINH))),
    "sinh": lambda z: _of_parts(z, (op.SINH, op.COSH), (op.COS, op.SIN)),
    "cosh": lambda z: _of_parts(z, (op.COSH, op.SINH), (op.COS, op.SIN)),
    "tan": _quotient("sin", "cos"),
    "tanh": _quotient("sinh", "cosh"),
    "sqrt": _root,
}
