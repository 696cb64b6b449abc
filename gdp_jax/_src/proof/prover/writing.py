"""A problem on one raw tape, which is written once for each form of f and then given each call's data."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.model.problem import Frame
from gdp_jax._src.model.problem.evaluator import Evaluator
from gdp_jax._src.model.programs.lifting import Lifted
from gdp_jax._src.model.programs.program import as_numbers
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape import slopes
from gdp_jax._src.proof.tape.complex_numbers import Complex
from gdp_jax._src.proof.tape.lowering import Lowering
from gdp_jax._src.proof.tape.nodes import Recorder, Tape
from gdp_jax._src.proof.tape.primitives import Value


class Given(NamedTuple):
    """The numbers of one call."""

    groups: list[dict[int, Numbers]]
    """The frame's own, those of f and those of any constraint, by slot."""
    reals: np.ndarray
    """All that are real or complex, in that order."""
    others: Hashable

    @classmethod
    def of(cls, frame: Frame, programs: Sequence[Lifted]) -> "Given":
        """From a frame, and the programs of f and of any constraint."""
        own = {0: np.asarray(frame.full), 1: np.asarray(frame.sign)}
        pairs = zip(programs, (frame.data, frame.constraint), strict=False)
        groups = [own, *(program.on_host(data) for program, data in pairs)]
        arrays = [array for group in groups for array in group.values()]
        reals = np.concatenate(
            [part.ravel() for array in arrays for part in _real_parts(array)], dtype=float
        )
        return cls(
            groups, reals, tuple(as_numbers(a).tobytes() for a in arrays if not _real_parts(a))
        )


def _real_parts(array: Numbers) -> list[np.ndarray]:
    if jax.dtypes.issubdtype(array.dtype, np.complexfloating):
        return [array.real, array.imag]
    return [array.astype(float)] if jax.dtypes.issubdtype(array.dtype, np.floating) else []


class Written(NamedTuple):
    """A tape, and the nodes on it that matter. The real data are its first constants but one."""

    tape: Tape
    size: int
    """Its nodes but for those of the `pieces` of derivatives, which follow."""
    pieces: np.ndarray
    variables: np.ndarray
    """x; a multiplier for each constraint; and for each, a switch that is 1 if it is active."""
    functions: np.ndarray
    """`sign * f` and the constraints, or the equations of a system."""
    lagrangian: np.ndarray
    outputs: np.ndarray
    """All that the user's function returns."""
    has_read_data: bool

    @classmethod
    def of(cls, evaluator: Evaluator, programs: Sequence[Lifted], given: Given) -> "Written":
        """Raises `NoRule` if anything has no bound."""
        recorder, free = Recorder(), evaluator.objective.free

        def written(array: Numbers) -> Value:
            parts = [recorder.constants(part) for part in _real_parts(array)]
            return Complex(*parts) if parts[1:] else parts[0] if parts else array

        own, *groups = (
            {slot: written(array) for slot, array in group.items()} for group in given.groups
        )
        x, full = recorder.write(op.VARIABLE, np.arange(len(free))), own[0]
        full.ids[free] = x.ids
        f, *rest = (
            recorder.nodes(Lowering(recorder, slots).call(program.rest, [full])[0])
            for program, slots in zip(programs, groups, strict=True)
        )
        outputs, f = np.ravel(f.ids), evaluator.objective.of_output(f)
        f = own[1] * (f[free] if f.shape else f[None])
        constraints = rest[0] if rest else f[:0]
        more = recorder.write(
            op.VARIABLE, len(free) + np.arange(2 * constraints.shape[0]).reshape(2, -1)
        )
        lagrangian = f[:1] + more[1].choose(0, more[0] * constraints).total()
        size, pieces = recorder.size, slopes.write(recorder)
        variables, functions = np.append(x.ids, more.ids), np.append(f.ids, constraints.ids)
        return cls(
            recorder.tape(),
            size,
            pieces,
            variables,
            functions,
            lagrangian.ids,
            outputs,
            recorder.has_read_data,
        )

    def with_data(self, given: Given) -> "Written":
        """The same tape for another call."""
        values = self.tape.values.copy()
        values[1 : 1 + len(given.reals)] = given.reals
        return self._replace(tape=self.tape._replace(values=values))
