"""What a wanted place must meet. Bounds that hold throughout a box say which rows that binds, or that it has none."""

from gdp_jax._src.proof.kernel.native import compiled, most
from gdp_jax._src.proof.kernel.records import CLEARED, FLOOR, GOES_ON, SURPRISE, Work
from gdp_jax._src.proof.kernel.rounding import EPS, INF, NAN, TINY
from gdp_jax._src.proof.tape.operations import PARTIAL, SMOOTH, VOID

_FLAT = TINY / EPS
"""A row that is smaller throughout is lost in the padding."""


@compiled
def _is_flat(w: Work, first: int, stop: int) -> bool:
    for k in range(first, stop):
        i = w.flat.outputs[k]
        if w.state[i] < VOID and most(-w.low[i], w.high[i]) > _FLAT:
            return False
    return first < stop


@compiled
def _slopes_may_vanish(w: Work, first: int) -> bool:
    """A minimum may also rest on a wall from which f rises, or lie at a kink or a jump."""
    s, d, outputs = w.search, w.search.dimension, w.flat.outputs
    is_continuous = is_smooth = w.state[outputs[0]] == SMOOTH
    for j in range(d):
        is_smooth &= w.state[outputs[first + j]] == SMOOTH
    for j in range(d):
        i, k = outputs[first + j], first + j
        at_lower = s.is_optimum and s.box[j] == s.walls[j]
        at_upper = s.is_optimum and s.box[d + j] == s.walls[d + j]
        if w.state[i] < VOID and (is_continuous or not s.is_optimum):
            if (w.low[i] > 0 and not at_lower) or (w.high[i] < 0 and not at_upper):
                return False
            if w.low[i] > 0:
                s.box[d + j], at_upper = s.box[j], False
            if w.high[i] < 0:
                s.box[j], at_lower = s.box[d + j], False
        # Where a slope is 0 times infinity, it may still vanish in the limit.
        binds = is_smooth if s.is_optimum else w.state[i] < PARTIAL
        w.wanted[2 * k] = (-INF if at_upper else 0.0) if binds else NAN
        w.wanted[2 * k + 1] = (INF if at_lower else 0.0) if binds else NAN
    return True


def conditions(w: Work) -> int:
    """It must follow `intervals` at once."""
    s, outputs = w.search, w.flat.outputs
    notes, constraints = 2 * s.dimension, w.equations + w.inequalities
    if w.has_value:
        low, high = w.low[outputs[0]], w.high[outputs[0]]
        if (
            w.state[outputs[0]] == VOID
            or low > s.huge
            or low > s.ceiling
            or (high < -s.huge and not s.is_optimum)
        ):
            return CLEARED
        s.box[notes + FLOOR], s.box[notes + SURPRISE] = most(s.box[notes + FLOOR], low), high - low
        w.wanted[0], w.wanted[1] = (-INF, s.ceiling) if s.is_optimum else (NAN, NAN)
    elif not w.slopes:
        s.box[notes + FLOOR] = s.box[notes + SURPRISE] = 0.0
    for c in range(constraints):
        k = w.has_value + c
        # An inequality whose multiplier is not zero is active.
        is_active = c < w.equations or (w.slopes and w.given[2 * c] > 0)
        w.wanted[2 * k], w.wanted[2 * k + 1] = 0.0 if is_active else -INF, 0.0
        if (
            w.state[outputs[k]] == VOID
            or w.low[outputs[k]] > 0
            or w.high[outputs[k]] < w.wanted[2 * k]
        ):
            return CLEARED
    first = w.has_value + constraints
    if w.slopes and not _slopes_may_vanish(w, first):
        return CLEARED
    if not (w.has_value and constraints):
        s.is_hopeless = _is_flat(w, w.has_value, w.flat.rows)
    return GOES_ON
