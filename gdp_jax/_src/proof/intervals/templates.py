"""Trace each rule once for each sort of operand, and reuse that trace in every program.

Rules read more than shapes: that two operands or two ends are one object, and that a constant is 1.
So those facts are part of a template's key, and are restored in what it returns.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.model.programs.program import Step
from gdp_jax._src.model.programs.reading import kept_call
from gdp_jax._src.proof.intervals.bounds import Dependence, Operand
from gdp_jax._src.proof.intervals.decisions import Cases

Rule = Callable[[Step, list[Operand], Cases, list[Dependence]], list[Operand]]
_TEMPLATES = 2_048


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Pattern:
    """All about some operands but the values of their distinct arrays."""

    structure: Any
    leaves: tuple[int | tuple[np.dtype, bytes], ...]
    """The number of each one's array, or else the scalar constant that it is."""
    firsts: tuple[int, ...]
    """For each operand, the first that is the same object."""
    looks_up: bool = False
    """Whether the rule that gave them told its `Cases` of a look-up."""

    def filled(self, arrays: Sequence[Numbers]) -> list[Operand]:
        scalars = {
            p: np.frombuffer(p[1], p[0]).reshape(()) for p in self.leaves if isinstance(p, tuple)
        }
        leaves = [scalars[p] if isinstance(p, tuple) else arrays[p] for p in self.leaves]
        operands = jax.tree.unflatten(self.structure, leaves)
        return [operands[first] for first in self.firsts]


def _split(operands: Sequence[Operand], looks_up: bool = False) -> tuple[_Pattern, list[Numbers]]:
    leaves, structure = jax.tree.flatten(list(operands))
    arrays = {id(a): a for a in leaves if not isinstance(a, np.ndarray | np.generic) or a.shape}
    numbers = {identity: number for number, identity in enumerate(arrays)}
    places = tuple(numbers[id(a)] if id(a) in arrays else (a.dtype, a.tobytes()) for a in leaves)
    identities = list(map(id, operands))
    return _Pattern(structure, places, tuple(map(identities.index, identities)), looks_up), list(
        arrays.values()
    )


@functools.lru_cache(_TEMPLATES)
def _template(
    rule: Rule, step: Step, pattern: _Pattern, varies: tuple[Dependence, ...]
) -> Callable[..., Any]:
    @kept_call
    def traced(*arrays: Numbers) -> tuple[_Pattern, list[Numbers]]:
        cases, whole = Cases(), step._replace(params=dict(step.params))
        return _split(rule(whole, pattern.filled(arrays), cases, list(varies)), cases.looks_up)

    return traced


def apply(
    rule: Rule, step: Step, operands: list[Operand], cases: Cases, varies: list[Dependence]
) -> list[Operand]:
    """What `rule` gives for the other arguments."""
    if cases.is_settling:
        return rule(step, operands, cases, varies)
    # The slots mean nothing to a rule, but for the number of outputs.
    bare = Step(step.name, (), (0,) * len(step.outputs), tuple(step.params.items()), step.primitive)  # type: ignore[arg-type]
    pattern, arrays = _split(operands)
    result, arrays = _template(rule, bare, pattern, tuple(varies))(*arrays)
    cases.looks_up |= result.looks_up
    return result.filled(arrays)


def forget() -> None:
    """Drop all templates, as after a rule has been replaced."""
    _template.cache_clear()
