"""`find_expensive` on smooth functions with a hump, a dip or a wall of random width.

python -m experiments.soundness.features --functions 200

A third of them have two variables, and half of those have gradients. A feature's width is that at half its height.
A wall may also be a sudden penalty.
"""

import collections
import re
from typing import NamedTuple

import numpy as np
from scipy import special

import gdp_jax as gdp
from experiments.measure import arguments, row, timed

KINDS = ("hump", "dip", "wall", "penalty")
NEAR = 0.01
"""A listed point is true if one of its kind is within this share of the box."""


class Case(NamedTuple):
    """A function on the unit cube."""

    kind: str
    waves: np.ndarray
    phases: np.ndarray
    slope: np.ndarray
    centre: np.ndarray
    normal: np.ndarray
    width: float
    height: float

    @classmethod
    def of(cls, seed):
        random, d = np.random.default_rng(seed), 1 + (seed % 3 == 2)
        kind, normal = KINDS[seed % len(KINDS)], random.normal(size=d)
        height = 10 ** random.uniform(*((1, 9) if kind == "penalty" else (-0.5, 1.5)))
        return cls(
            kind,
            random.normal(0, 3 + 2 * (d == 1), (3, d)),
            random.uniform(0, 2 * np.pi, 3),
            random.normal(size=d),
            random.uniform(0.1, 0.9, d),
            normal / np.linalg.norm(normal),
            0.0 if kind == "penalty" else 10 ** random.uniform(-2.5 + (d - 1), -0.5),
            -height if kind == "dip" else height,
        )

    def both(self, x):
        """The value and the gradient, at rows of x."""
        angles, offset = x @ self.waves.T + self.phases, x - self.centre
        value = np.sin(angles).sum(axis=-1) / 2 + x @ self.slope
        slope, across = np.cos(angles) @ self.waves / 2 + self.slope, offset @ self.normal
        if self.kind == "penalty":
            is_out = across * np.sign((self.centre - 0.5) @ self.normal) > 0
            return np.where(is_out, self.height, value), np.where(is_out[..., None], 0, slope)
        if self.kind == "wall":
            rate = 4 * np.log(1 + 2**0.5) / self.width
            share = special.expit(rate * across)
            steepness = self.height * rate * share * (1 - share)
            return value + self.height * share, slope + steepness[..., None] * self.normal
        rate = 4 * np.log(2) / self.width**2
        bump = self.height * np.exp(-rate * (offset**2).sum(axis=-1))
        return value + bump, slope - 2 * rate * bump[..., None] * offset

    def truth(self):
        """The points and their indices, by Newton's method from each cell where all slopes change sign."""
        d = len(self.centre)
        axis = np.linspace(0, 1, 20_001 if d == 1 else 601)
        signs = np.sign(self.both(np.stack(np.meshgrid(*[axis] * d, indexing="ij"), axis=-1))[1])
        cells = np.lib.stride_tricks.sliding_window_view(signs, (2,) * d, tuple(range(d)))
        x = axis[np.argwhere((np.ptp(cells, axis=tuple(range(-d, 0))) == 2).all(axis=-1))]
        for _ in range(20):
            slopes = self.both(x)[1]
            hessians = (self.both(x[:, None] + 1e-7 * np.eye(d))[1] - slopes[:, None]) / 1e-7
            x = x - (np.linalg.pinv(hessians) @ slopes[..., None])[..., 0].clip(-0.01, 0.01)
        is_point = (np.abs(slopes).max(axis=1) < 1e-6) & (np.abs(x - 0.5) < 0.5).all(axis=1)
        is_point &= np.linalg.det(hessians) != 0
        first = np.unique(x[is_point].round(5), axis=0, return_index=True)[1]
        return x[is_point][first], (np.linalg.eigvalsh(hessians[is_point][first]) < 0).sum(axis=1)


def run(seed):
    """The result of a case, and the counts that go in the table."""
    case = Case.of(seed)
    d, jac = len(case.centre), seed % 6 == 5

    def f(x):
        value, slope = case.both(x)
        return (float(value), slope) if jac else float(value)

    result, seconds = timed(gdp.find_expensive, f, [0] * d, [1] * d, jac=jac, key=seed)
    points, indices = case.truth()
    meets = (np.abs(result.x[:, None] - points) < NEAR).all(axis=2)
    meets &= result.index[:, None] == indices
    hidden = float(re.search(r"up to ([\d.]+)%", result.message)[1]) / 100
    # A miss is allowed only on a feature that is narrow enough.
    is_excused = (case.width <= hidden) & (np.abs(points - case.centre) < 2 * hidden).all(axis=1)
    is_missed = ~meets.any(axis=0)
    return result, {
        "Functions": 1,
        "Points": len(points),
        "Listed": meets.any(axis=0).sum(),
        "Confirmed": meets[result.confirmed].any(axis=0).sum(),
        "False, not confirmed": (~meets.any(axis=1) & ~result.confirmed).sum(),
        "False, confirmed": (~meets.any(axis=1) & result.confirmed).sum(),
        "`complete`": int(result.complete),
        "Wrongly so": int(result.complete and (is_missed & ~is_excused).any()),
        "Seconds": round(seconds, 1),
    }


def main():
    given = arguments(__doc__, functions=200, first=0)
    tally = collections.defaultdict(collections.Counter)
    for seed in range(given.first, given.first + given.functions):
        (result, counts), case = run(seed), Case.of(seed)
        for name in (f"{len(case.centre)}-D {case.kind}", "All"):
            tally[name].update(counts)
        if counts["False, confirmed"] or counts["Wrongly so"]:
            print(f"Seed {seed}: {case}, whose points are {case.truth()}\n{result}", flush=True)
    row("Feature", *counts)
    for name, own in sorted(tally.items()):
        row(name, *(f"{own[column]:.0f}" for column in counts))


if __name__ == "__main__":
    main()
