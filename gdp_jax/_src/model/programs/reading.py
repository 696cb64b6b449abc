"""Read a jaxpr into a `Program`. This is the one place that knows how JAX lays out a jaxpr."""

import functools
import itertools
import os
from collections.abc import Callable, Container, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

from gdp_jax._src.base.shapes import Jaxpr, Numbers
from gdp_jax._src.model.programs.program import (
    HELD,
    MATRIX_FUNCTIONS,
    REMOVABLE,
    SEAMLESS,
    SEARCH,
    SHIFT,
    SPECIAL_FUNCTIONS,
    Block,
    Program,
    Step,
)

_CALLS = ("jit", "pjit", "closed_call", "core_call")
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
_EQUINOX_CALLS = ("linear_solve", "vprim")
"""Primitives whose errors are raised by code that appears only when they are lowered."""
_PLACEMENTS = ("sharding_constraint", "device_put", "reshard", "mesh_cast")
"""Operations that only say where an array lives. A search places its arrays itself."""
_SHIFTED_FUNCTIONS = ("logsumexp", "softmax", "log_softmax", "_softmax_deprecated")
_REMOVABLE_FUNCTIONS = ("xlogy", "xlog1py")
_SEAMLESS_FUNCTIONS = (*_REMOVABLE_FUNCTIONS, "_ndtr", "algdiv")
"""Their formulas are equal in exact arithmetic. Those of `betaln` are not: they differ by 1e-6 at 8."""
_HIGHEST = (jax.lax.Precision.HIGHEST,) * 2
_MODE = jax.lax.GatherScatterMode


def _is_jaxpr(item: object) -> bool:
    return isinstance(item, core.Jaxpr | core.ClosedJaxpr)


def _opened(jaxpr: Jaxpr) -> tuple[Jaxpr, Sequence[Numbers]]:
    return (jaxpr.jaxpr, jaxpr.consts) if hasattr(jaxpr, "consts") else (jaxpr, ())


def _shapes(variables: Sequence[Jaxpr]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]


def _raises(branch: Jaxpr) -> bool:
    """Whether a branch is the one by which Equinox, Diffrax, Optimistix and Lineax raise errors."""
    callbacks = (getattr(e.params.get("callback"), "callback_func", None) for e in branch.eqns)
    return any(getattr(f, "__module__", "") == "equinox._errors" for f in callbacks)


def _caller(equation: Jaxpr, function: str) -> str | None:
    """The function of JAX's own that made an equation by calling `function`, if one did."""
    frames = getattr(equation.source_info.traceback, "frames", [])
    for frame, caller in itertools.pairwise(frames):
        if frame.function_name == function:
            return caller.function_name if caller.file_name.startswith(jax.__path__[0]) else None
    return None


def _calls_jax(equation: Jaxpr, names: Container[str]) -> bool:
    """Whether it calls one of these functions of JAX's, and not a function of the user's by that name.

    JAX keeps the name when it batches or differentiates a call, so the name does not say what is computed.
    """
    if equation.primitive.name not in _CALLS or equation.params.get("name") not in names:
        return False
    source = _opened(equation.params["jaxpr"])[0].debug_info.func_filename
    return bool(source) and source.startswith(jax.__path__[0] + os.sep)


def _is_untransformed(equation: Jaxpr) -> bool:
    """Whether a call of a special function has the body that JAX gives it for such operands."""
    name = equation.params["name"]
    function, count = SPECIAL_FUNCTIONS[name]
    if (len(equation.invars), len(equation.outvars)) != (count, 1):
        return False
    shapes = {v.aval.shape for v in equation.invars} - {()}
    if shapes - {equation.outvars[0].aval.shape}:
        return False
    fresh = jax.make_jaxpr(function)(*(v.aval for v in equation.invars)).eqns
    # The call may lie within a custom derivative.
    fresh = [
        *fresh,
        *(
            inner
            for each in fresh
            if "call_jaxpr" in each.params
            for inner in each.params["call_jaxpr"].eqns
        ),
    ]
    bodies = [str(each.params["jaxpr"]) for each in fresh if each.params.get("name") == name]
    return str(equation.params["jaxpr"]) in bodies


def _scan_counts(equation: Jaxpr) -> tuple[int, int]:
    """How many operands of a scan are shared by its steps, and how many are carried."""
    if "ft_in" in equation.params:  # JAX 0.11 and later.
        shared, carried, _ = equation.params["ft_in"].unpack()
        return len(shared), len(carried)
    return equation.params["num_consts"], equation.params["num_carry"]


def _keeping_nan(equation: Jaxpr, operand: jax.Array) -> list[jax.Array]:
    """A maximum or minimum that is NaN if an entry is. XLA's is not, on large CPU arrays."""
    axes, reduce = equation.params["axes"], equation.primitive.name == "reduce_max"
    extreme = (jax.lax.reduce_max if reduce else jax.lax.reduce_min)(operand, axes)
    return [jnp.where(jnp.isnan(operand).any(axes), np.array(np.nan, operand.dtype), extreme)]


def _settled(equation: Jaxpr) -> dict[str, Any]:
    """A primitive's parameters, with no placement, at full precision, and with one meaning for any index.

    By default JAX clamps an index that is out of range in f, but drops its term from the gradient.
    """
    name, params = equation.primitive.name, dict(equation.params)
    params |= {key: None for key in ("sharding", "out_sharding") if key in params}
    if name in ("dot_general", "conv_general_dilated"):
        params["precision"] = _HIGHEST
    if params.get("mode") is _MODE.PROMISE_IN_BOUNDS:
        params["mode"] = _MODE.CLIP if name == "gather" else _MODE.FILL_OR_DROP
    return params


class _Reader:
    """The state of one reading."""

    def __init__(self, final: bool, traced: bool) -> None:
        self.final, self.traced = final, traced
        self.constants: dict[int, Numbers] = {}
        self.rules: list[Any] = []
        self.fixed: set[int] = set()
        self.form: list[Hashable] = []
        self._slots = itertools.count()
        self._sources: dict[int, Step] = {}

    def _new(self, count: int) -> tuple[int, ...]:
        return tuple(itertools.islice(self._slots, count))

    def _constant(self, value: Numbers, aval: Jaxpr) -> int:
        (slot,) = self._new(1)
        if isinstance(value, jax.core.Tracer):
            if not self.traced:
                raise TypeError(
                    "f or args is traced: search outside jit, vmap and grad, then use gdp_jax.follow"
                )
            self.constants[slot] = value
            return slot
        if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):
            words = jnp.asarray(np.array(jax.random.key_data(value)))
            self.constants[slot] = jax.random.wrap_key_data(words, impl=jax.random.key_impl(value))
        else:
            # A copy, on the host: the user may edit the array, or have spread it over a mesh.
            self.constants[slot] = np.array(value, aval.dtype)
        self.fixed.add(slot)
        self.form.append((slot, aval.shape, aval.dtype))
        return slot

    def block(self, jaxpr: Jaxpr) -> Block:
        """A jaxpr as a block of its own."""
        inputs, steps = self._new(len(_opened(jaxpr)[0].invars)), list[Step]()
        outputs = self._inline(jaxpr, inputs, steps)
        self.form.append((inputs, outputs))
        return Block(inputs, tuple(steps), outputs)

    def _inline(
        self, closed: Jaxpr, inputs: Sequence[int], steps: list[Step], as_it_is: bool = False
    ) -> tuple[int, ...]:
        """Add the steps of a jaxpr, and return the slots of its outputs."""
        jaxpr, consts = _opened(closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, consts, strict=True):
            slots[variable] = self._constant(value, variable.aval)

        def find(atoms: Sequence[Jaxpr]) -> tuple[int, ...]:
            return tuple(
                self._constant(a.val, a.aval) if isinstance(a, core.Literal) else slots[a]
                for a in atoms
            )

        for equation in jaxpr.eqns:
            plain = as_it_is and equation.primitive.name not in _CALLS
            read = self._primitive if plain else self._equation
            outputs = read(equation, find(equation.invars), steps)
            slots.update(zip(equation.outvars, outputs, strict=True))
        return find(jaxpr.outvars)

    def _equation(
        self, equation: Jaxpr, inputs: tuple[int, ...], steps: list[Step]
    ) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params
        is_fixed = self.fixed.issuperset(inputs)

        def replace_by(function: Callable[..., Numbers], as_it_is: bool = True) -> Sequence[int]:
            jaxpr = jax.make_jaxpr(function)(*_shapes(equation.invars))
            return self._inline(jaxpr, inputs, steps, as_it_is)

        if name in _PLACEMENTS or (self.final and name == "nontraceable"):
            return inputs
        is_search = name in _CALLS and params.get("name") == SEARCH
        if (is_search or _calls_jax(equation, ["searchsorted"])) and len(inputs) >= 2:
            return self._control("searchsorted", equation, inputs, {}, [params["jaxpr"]], steps)
        if not (self.final or is_fixed) and (
            (_calls_jax(equation, SPECIAL_FUNCTIONS) and _is_untransformed(equation))
            or (_calls_jax(equation, MATRIX_FUNCTIONS) and inputs[0] not in self.fixed)
        ):
            own = {"name": params["name"]}
            return self._control("special", equation, inputs, own, [params["jaxpr"]], steps)
        chooser = {"select_n": "select", "_where": "where"}.get(params.get("name", name))
        if chooser and not is_fixed and self._is_seamless(_caller(equation, chooser), inputs[0]):
            mark = REMOVABLE if _caller(equation, chooser) in _REMOVABLE_FUNCTIONS else SEAMLESS
            marking = jax.make_jaxpr(lambda test: checkpoint_name(test, mark))
            test = self._inline(marking(*_shapes(equation.invars[:1])), inputs[:1], steps)
            inputs = (*test, *inputs[1:])
        if name in _CALLS or (name in _CUSTOM_CALLS and (self.final or is_fixed)):
            return self._inline(params.get("jaxpr", params.get("call_jaxpr")), inputs, steps)
        if name in ("scan", "while", "cond", "remat2", "checkpoint"):
            return self._control_flow(equation, inputs, steps)
        if name == "stop_gradient" and not (self.final or is_fixed):
            mark = SHIFT if _caller(equation, name) in _SHIFTED_FUNCTIONS else HELD
            return replace_by(lambda x: checkpoint_name(jax.lax.stop_gradient(x), mark))
        if self.final and name in _EQUINOX_CALLS:
            return replace_by(functools.partial(equation.primitive.impl, **params), as_it_is=False)
        if self.final and name == "custom_linear_solve":
            sizes = params["const_lengths"]
            start = sizes.matvec + sizes.vecmat
            operands = inputs[start : start + sizes.solve] + inputs[sum(sizes) :]
            return self._inline(params["jaxprs"].solve, operands, steps)
        is_real = inputs and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)
        if self.final and name in ("reduce_max", "reduce_min") and is_real:
            return replace_by(functools.partial(_keeping_nan, equation))
        return self._primitive(equation, inputs, steps)

    def _is_seamless(self, function: str | None, test: int) -> bool:
        """Whether the formulas between which one of JAX's functions chooses are known to join.

        Far below zero `log_ndtr` turns to a series, and jumps by 4e-9. Above zero it does not.
        """
        if function != "log_ndtr" or test not in self._sources:
            return function in _SEAMLESS_FUNCTIONS
        return bool(np.all(self.constants.get(self._sources[test].inputs[-1], 0) > 0))

    def _control_flow(
        self, equation: Jaxpr, inputs: tuple[int, ...], steps: list[Step]
    ) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params

        def kept(*names: str) -> dict[str, Any]:
            return {name: params[name] for name in names}

        if name == "scan":
            shared, carried = _scan_counts(equation)
            own = kept("length", "reverse", "unroll") | {"shared": shared, "carried": carried}
            return self._control(name, equation, inputs, own, [params["jaxpr"]], steps)
        if name == "while":
            bodies = [params["cond_jaxpr"], params["body_jaxpr"]]
            own = kept("cond_nconsts", "body_nconsts")
            return self._control(name, equation, inputs, own, bodies, steps)
        if name != "cond":
            own = kept("prevent_cse", "policy")
            return self._control("remat", equation, inputs, own, [params["jaxpr"]], steps)
        if params.get("branches_platforms") == (("mosaic",), None):  # That is only within Pallas.
            return self._inline(params["branches"][1], inputs[1:], steps)
        if params.get("branches_platforms"):
            return self._primitive(equation, inputs, steps)
        if _raises(_opened(params["branches"][-1])[0]):
            inputs = (self._own_failure(inputs[0]), *inputs[1:])
            return self._control("fail_if", equation, inputs, {}, params["branches"][:1], steps)
        return self._control(name, equation, inputs, {}, params["branches"], steps)

    def _own_failure(self, slot: int) -> int:
        """The flag of one point, where Equinox has joined those of a whole batch."""
        step = self._sources.get(slot)
        if step and step.name in ("convert_element_type", "unvmap_any"):
            return self._own_failure(step.inputs[0])
        return slot

    def _control(
        self,
        name: str,
        equation: Jaxpr,
        inputs: tuple[int, ...],
        params: dict[str, Any],
        jaxprs: Sequence[Jaxpr],
        steps: list[Step],
    ) -> Sequence[int]:
        rules, bodies = len(self.rules), tuple(self.block(jaxpr) for jaxpr in jaxprs)
        step = Step(name, inputs, self._new(len(equation.outvars)), params, None, bodies)
        return self._add(step, tuple(params.items()), equation, rules, steps)

    def _primitive(
        self, equation: Jaxpr, inputs: tuple[int, ...], steps: list[Step]
    ) -> Sequence[int]:
        name, params, rules = equation.primitive.name, _settled(equation), len(self.rules)
        if name in _CUSTOM_CALLS + _EQUINOX_CALLS:
            self.rules.append(equation)
            token: Hashable = name
        else:
            token = self._token(tuple(params.items())) if params else ()
        step = Step(name, inputs, self._new(len(equation.outvars)), params, equation.primitive)
        return self._add(step, (equation.primitive, token), equation, rules, steps)

    def _token(self, item: Any) -> Hashable:
        """A parameter as something that is equal for equal computations."""
        if isinstance(item, tuple):
            return tuple(self._token(part) for part in item)
        if _is_jaxpr(item):
            inner = read(item, self.final)
            self.rules.extend(inner.rules)
            return inner.signature
        return item if isinstance(item, Hashable) else object()

    def _add(
        self, step: Step, token: Hashable, equation: Jaxpr, rules: int, steps: list[Step]
    ) -> Sequence[int]:
        atoms = equation.invars, equation.outvars
        steps.append(step._replace(types=([a.aval for a in atoms[0]], [a.aval for a in atoms[1]])))
        self.form.append((step.name, step.inputs, step.outputs, token))
        self._sources.update(dict.fromkeys(step.outputs, step))
        if self.fixed.issuperset(step.inputs) and not equation.effects and len(self.rules) == rules:
            self.fixed.update(step.outputs)
        return step.outputs


def read(jaxpr: Jaxpr, final: bool = False, *, traced: bool = False) -> Program:
    """The program of a jaxpr.

    A `final` program will not be differentiated again, so calls with custom derivatives are opened
    up, and the failures of solvers within them become NaN. A `traced` one may hold tracers, and is
    good only for running within their trace.
    """
    reader = _Reader(final, traced)
    block = reader.block(jaxpr)
    form = (*reader.form, tuple(_shapes(_opened(jaxpr)[0].invars)))
    return Program(block, reader.constants, form, tuple(reader.rules), frozenset(reader.fixed))
