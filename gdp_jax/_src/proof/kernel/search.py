"""The branch and bound: apply a list of contractors to a box while it shrinks, and then cut it in two.

What becomes of a box depends on that box alone, so any thread or rank can take any.
Reference: Hansen and Walster, Global Optimization Using Interval Analysis (2004).
"""

import math

from gdp_jax._src.proof.kernel.native import at, call_step, compiled, copy, least, most
from gdp_jax._src.proof.kernel.records import (
    CANDIDATE,
    CLEARED,
    FLOOR,
    GOES_ON,
    LAST_CANDIDATE,
    NOTES,
    OFF_CENTRE,
    OPEN,
    REST,
    STUCK,
    Reals,
    Search,
    Work,
)

_WORTH_REPEATING = 0.7
"""A box of which a side has shrunk to this share is bounded again without a cut."""
_GONE = 1e-3
"""That does not count for a side below this share of the longest."""
_SHRUNK = 0.6
"""Round a point, the bounds shrink a box to less than this share."""
_BOX_EFFORT = 100


@compiled
def _measure(s: Search, spans: Reals) -> float:
    """The sides as `boxes.spans` has them, or 0 where they are too short to cut. Returns the longest."""
    longest = 0.0
    for j in range(s.dimension):
        low, high, knee = s.box[j], s.box[s.dimension + j], s.knee[j]
        span = high - low
        if span <= s.resolution * most(-low, high) + s.finest[j]:
            span = 0.0
        elif knee:
            nearest = least(most(0.0, low), high)
            span = math.log1p((nearest - low) / (abs(nearest) + knee)) + math.log1p(
                (high - nearest) / (abs(nearest) + knee)
            )
        spans[j] = span / s.side[j]
        longest = most(longest, spans[j])
    return longest


@compiled
def _apply(s: Search) -> int:
    for k in range(s.step_count):
        verdict = call_step(s.steps[2 * k], s.steps[2 * k + 1])
        if verdict != GOES_ON or s.box[2 * s.dimension + FLOOR] > s.enough:
            return verdict
    return GOES_ON


@compiled
def _is_set_aside(s: Search) -> bool:
    d = s.dimension
    for k in range(s.aside_count):
        is_within = True
        for j in range(d):
            is_within &= (
                s.aside[2 * d * k + j] <= s.box[j] and s.box[d + j] <= s.aside[2 * d * k + d + j]
            )
        if is_within:
            return True
    return False


@compiled
def _contract(s: Search) -> tuple[bool, float, float]:
    """Whether anything is left, and the longest side before and after."""
    d, spans = s.dimension, s.spans
    first = longest = _measure(s, spans)
    s.is_hopeless, has_shrunk = 0, True
    while has_shrunk:
        for j in range(d):
            s.blame[j], spans[d + j] = 0.0, spans[j]
        if _apply(s) == CLEARED or s.box[2 * d + FLOOR] > s.ceiling:
            return False, first, 0.0
        longest, has_shrunk = _measure(s, spans), False
        for j in range(d):
            has_shrunk |= (
                spans[j] < _WORTH_REPEATING * spans[d + j] and spans[d + j] > _GONE * longest
            )
        has_shrunk &= s.box[2 * d + FLOOR] <= s.enough and longest > 0
    return True, first, longest


@compiled
def _cut(s: Search, longest: float, parts: Reals, stride: int) -> None:
    """Across the side that is longest or most to blame. One that spans decades is cut in the middle of them."""
    d, side, best, most_blame = s.dimension, 0, -1.0, 1e-300
    for j in range(d):
        s.blame[j] *= s.spans[j] / s.spans[d + j] if s.spans[j] else 0.0
        most_blame = most(s.blame[j], most_blame)
    for j in range(d):
        score = s.spans[j] / longest + s.blame_weight * most(s.blame[j] / most_blame, 0.0)
        if s.spans[j] and score > best:
            side, best = j, score
    low, high, knee = s.box[side], s.box[d + side], s.knee[side]
    place = low + OFF_CENTRE * (high - low)
    if knee:
        start, stop = math.asinh(low / knee), math.asinh(high / knee)
        place = knee * math.sinh(start + OFF_CENTRE * (stop - start)) if stop - start > 1 else place
    copy(parts, s.box, stride)
    copy(at(parts, stride), s.box, stride)
    parts[side] = parts[stride + d + side] = place


@compiled
def _leave(s: Search, box: Reals, fate: int) -> None:
    stride = 2 * s.dimension + NOTES
    copy(at(s.left, s.left_count * stride), box, stride)
    s.left[s.left_count * stride + 2 * s.dimension + REST] = fate
    s.left_count += 1


def explore(s: Search) -> int:
    """Follow each of the `boxes` depth first, up to its quota. Returns how many there was room for.

    A box as it is given is no candidate while it can be cut, as it may have been refused a certificate.
    """
    stride = 2 * s.dimension + NOTES
    for number in range(s.count):
        if s.left_count + s.most + 1 > s.room:
            return number
        copy(s.stack, at(s.boxes, number * stride), stride)
        top, examined, begun = 1, 0, s.effort
        s.effort, wait = 0.0, 1
        while top and top < s.depth and examined < s.most and s.effort < s.quota:
            top, examined = top - 1, examined + 1
            copy(s.box, at(s.stack, top * stride), stride)
            s.effort += _BOX_EFFORT
            is_left, first, longest = _contract(s)
            wait = most(s.patience, 1) if examined == 1 and first < s.small * s.small else wait
            if not is_left:
                continue
            is_closing = longest < s.tiny or longest < least(s.small, _SHRUNK * first)
            if s.box[2 * s.dimension + FLOOR] > s.enough:
                _leave(s, s.box, OPEN)
            elif s.is_hopeless or not longest or _is_set_aside(s):
                _leave(s, s.box, LAST_CANDIDATE if is_closing and not s.is_hopeless else STUCK)
            elif is_closing and examined > wait:
                _leave(s, s.box, CANDIDATE)
            else:
                _cut(s, longest, at(s.stack, top * stride), stride)
                top += 2
        for k in range(top):
            _leave(s, at(s.stack, k * stride), OPEN)
        s.examined, s.effort = s.examined + examined, begun + int(s.effort)
    return s.count


def enclose(w: Work) -> int:
    """Apply the search's list once to each of its `boxes`, in place, and write the two ends and the state of each output."""
    s, count, stride = w.search, w.flat.output_count, 2 * w.search.dimension + NOTES
    for number in range(s.count):
        copy(s.box, at(s.boxes, number * stride), stride)
        s.box[2 * s.dimension + REST] = _apply(s)
        copy(at(s.boxes, number * stride), s.box, stride)
        found = at(w.found, 3 * count * number)
        for k in range(count):
            i = w.flat.outputs[k]
            found[k], found[count + k], found[2 * count + k] = w.low[i], w.high[i], w.state[i]
    return 0
