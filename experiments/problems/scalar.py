"""Problems with known answers, shared by the experiments and the tests.

The true points come from algebra or from SciPy's root finders, never from gdp_jax.
"""

import dataclasses
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy import optimize, spatial, stats

# Quarterly AIDS deaths in Australia, 1983-86, as Roy and Bhattacharya take them from Lange (2010).
DEATHS = np.array([0.0, 1, 2, 3, 1, 4, 9, 18, 23, 31, 20, 25, 37, 45])


@dataclasses.dataclass(frozen=True)
class Problem:
    f: Callable
    lower: np.ndarray
    upper: np.ndarray
    points: np.ndarray
    indices: np.ndarray  # -1 marks a degenerate point

    @property
    def kinds(self):
        cases = [self.indices < 0, self.indices == 0, self.indices == len(self.lower)]
        return np.select(cases, ["degenerate", "minimum", "maximum"], "saddle")

    def nearest(self, x):
        """For each row of x, the distance to the nearest true point in box units, and its number."""
        width = self.upper - self.lower
        return spatial.KDTree(self.points / width).query(
            np.reshape(x, (-1, len(width))) / width, p=np.inf
        )

    def found(self, x, tolerance=1e-6):
        """The number of true points that some row of x is near."""
        distance, which = self.nearest(x)
        return len(set(which[distance < tolerance]))

    def faults(self, result, tolerance=1e-9, degenerate_tolerance=1e-4):
        """The numbers of missed, false, repeated and wrongly classified points that are not 0."""
        distance, which = self.nearest(result.vectors)
        near = distance < np.where(self.indices[which] < 0, degenerate_tolerance, tolerance)
        wrong = (result.kind != self.kinds[which]) | (
            (self.indices[which] >= 0) & (result.index != self.indices[which])
        )
        counts = {
            "missed": len(self.points) - len(set(which[near])),
            "false": (~near).sum(),
            "repeated": near.sum() - len(set(which[near])),
            "wrong kind": wrong[near].sum(),
        }
        return {name: int(count) for name, count in counts.items() if count}


def problem(f, lower, upper, points, indices):
    lower, upper = np.array(lower, float), np.array(upper, float)
    return Problem(
        f, lower, upper, np.reshape(points, (-1, len(lower))).astype(float), np.array(indices, int)
    )


def separable(f, low, high, d, slope):
    """A sum of one function of each coordinate, whose derivative is `slope`."""
    grid = np.linspace(low, high, 20_000)
    cells = np.flatnonzero(slope(grid[:-1]) * slope(grid[1:]) < 0)
    roots = np.array([optimize.brentq(slope, grid[i], grid[i + 1], xtol=1e-15) for i in cells])
    choices = np.array(list(itertools.product(range(len(roots)), repeat=d)))
    return problem(
        f, [low] * d, [high] * d, roots[choices], (slope(grid[cells]) > 0)[choices].sum(axis=1)
    )


def by_roots(f, gradient, lower, upper):
    """A problem of two variables, solved by MINPACK from a grid with a gradient written by hand."""
    points = []
    for start in itertools.product(*np.linspace(lower, upper, 15).T):
        x = optimize.root(gradient, start, tol=1e-14).x
        is_root = np.abs(gradient(x)).max() < 1e-10 and ((x >= lower) & (x <= upper)).all()
        if is_root and not any(np.allclose(x, known, atol=1e-6) for known in points):
            points.append(x)
    indices = [(np.linalg.eigvalsh(optimize.approx_fprime(x, gradient)) < 0).sum() for x in points]
    return problem(f, lower, upper, points, indices)


def example_1(x):
    return 2 * x[0] ** 3 - 3 * x[0] ** 2 - 12 * x[0] + 6


def example_2(x):
    return jnp.sin(x[0])


def example_3(x):
    return x[0] * x[1] * (x[0] + x[1]) * (1 + x[1])


def example_4(b):
    rate = b[0] + b[1] * jnp.arange(1.0, 15.0)
    return jnp.sum(DEATHS.astype(b.dtype) * rate - jnp.exp(rate))


def example_5(theta, z, y):
    return jnp.sum((y - jnp.sum(jnp.exp(-z * theta**2), axis=1) - z @ theta[::-1]) ** 2)


def example_5_data(d, seed):
    """The true parameters, and the `args` of `example_5`, by the paper's recipe."""
    random = np.random.default_rng([d, seed])
    theta = random.uniform(-1, 1, d)
    z = random.normal(size=({2: 10, 5: 10, 10: 20, 50: 75, 100: 200}[d], d))
    mean = np.exp(-z * theta**2).sum(axis=1) + z @ theta[::-1]
    return theta, (z, random.normal(mean, 0.1**0.5))


def logistic_loss(b, rows, y):
    return jnp.sum(jnp.logaddexp(0, rows @ b) - y * (rows @ b))


def logistic_data(d, count=20_000):
    random = np.random.default_rng(0)
    rows = random.normal(size=(count, d))
    return rows, 1.0 * (random.random(count) < 1 / (1 + np.exp(-rows @ random.normal(size=d) / 3)))


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def himmelblau_gradient(x):
    a, b = x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7
    return np.array([4 * x[0] * a + 2 * b, 2 * a + 4 * x[1] * b])


def camel(x):
    return (
        (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2
        + x[0] * x[1]
        + (4 * x[1] ** 2 - 4) * x[1] ** 2
    )


def camel_gradient(x):
    return np.array(
        [8 * x[0] - 8.4 * x[0] ** 3 + 2 * x[0] ** 5 + x[1], x[0] + 16 * x[1] ** 3 - 8 * x[1]]
    )


# Müller and Brown, Theor. Chim. Acta 53, 75 (1979): A, a, b, c and the centre of each term.
TERMS = np.array(
    [
        [-200, -1, 0, -10, 1, 0],
        [-100, -1, 0, -10, 0, 0.5],
        [-170, -6.5, 11, -6.5, -0.5, 1.5],
        [15, 0.7, 0.6, 0.7, -1, 1],
    ]
)


def muller_brown(x, xp=jnp):
    height, a, b, c, x0, y0 = TERMS.T
    u, v = x[0] - x0, x[1] - y0
    return xp.sum(height * xp.exp(a * u**2 + b * u * v + c * v**2))


@np.errstate(all="ignore")
def muller_brown_gradient(x):
    """By a complex step, which is exact to rounding."""
    return np.array([muller_brown(x + 1e-30j * axis, np).imag * 1e30 for axis in np.eye(2)])


def rastrigin(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))


def styblinski_tang(x):
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def vincent(x):
    return -jnp.sum(jnp.sin(10 * jnp.log(x)))


def styblinski_tang_problem(d):
    return separable(styblinski_tang, -5, 5, d, lambda x: 2 * x**3 - 16 * x + 2.5)


def vincent_problem(d):
    return separable(vincent, 0.25, 10, d, lambda x: -np.cos(10 * np.log(x)))


def quartic_problem(d):
    axes, eigenvalues = stats.ortho_group.rvs(d, random_state=d), 4 * np.arange(d, 0, -1) / d
    matrix, arms = (axes * eigenvalues) @ axes.T, (axes * eigenvalues**0.5).T
    points, indices = [np.zeros(d), *arms, *-arms], [d, *range(d), *range(d)]
    return problem(
        lambda x: (x @ x) ** 2 / 4 - x @ matrix @ x / 2, [-3] * d, [3] * d, points, indices
    )


def rotated_problem(d):
    rotation, plain = stats.ortho_group.rvs(d, random_state=d), styblinski_tang_problem(d)
    return problem(
        lambda x: styblinski_tang(rotation @ x),
        [-8] * d,
        [8] * d,
        plain.points @ rotation,
        plain.indices,
    )


SMALL = {
    "Example 1": lambda: problem(example_1, [-10], [10], [-1, 2], [1, 0]),
    "Example 2": lambda: problem(example_2, [-10], [10], np.pi * np.arange(-2.5, 3), [0, 1] * 3),
    "Example 3": lambda: problem(
        example_3, [-10] * 2, [10] * 2, [3 / 8, -3 / 4, 0, -1, 1, -1, 0, 0], [2, 1, 1, -1]
    ),
    "Example 4": lambda: problem(
        example_4, [-10] * 2, [10] * 2, [0.339633920708, 0.256523593718], [2]
    ),
    "Himmelblau": lambda: by_roots(himmelblau, himmelblau_gradient, [-5, -5], [5, 5]),
    "Camel": lambda: by_roots(camel, camel_gradient, [-1.9, -1.1], [1.9, 1.1]),
    "Muller-Brown": lambda: by_roots(muller_brown, muller_brown_gradient, [-1.5, -0.2], [1.2, 2]),
    "Rastrigin 2": lambda: separable(
        rastrigin, -5.12, 5.12, 2, lambda x: x + 10 * np.pi * np.sin(2 * np.pi * x)
    ),
    "Styblinski-Tang 5": lambda: styblinski_tang_problem(5),
}
HARD = {
    "Vincent 3": lambda: vincent_problem(3),
    "Vincent 4": lambda: vincent_problem(4),
    "Quartic 10": lambda: quartic_problem(10),
    "Quartic 20": lambda: quartic_problem(20),
    "Rotated Styblinski-Tang 6": lambda: rotated_problem(6),
}

LARGE = ("Rotated Styblinski-Tang 6", "Quartic 20")
"""Those on which the engine is timed, besides the small set."""


def siam(p):
    """Problem 4 of Trefethen's hundred-dollar, hundred-digit challenge (SIAM News, 2002)."""
    x, y = p
    waves = jnp.exp(jnp.sin(50 * x)) + jnp.sin(60 * jnp.exp(y)) + jnp.sin(70 * jnp.sin(x))
    return waves + jnp.sin(jnp.sin(80 * y)) - jnp.sin(10 * (x + y)) + (x**2 + y**2) / 4


def cosines(x, heights, waves, phases):
    return heights @ jnp.cos(waves @ x + phases)


def cosines_data(d, seed, terms=12):
    """The `args` of `cosines`, with some tens of points in [-1, 1]ᵈ for every 12 terms."""
    random = np.random.default_rng([d, seed])
    heights, phases = random.normal(size=terms), random.uniform(0, 2 * np.pi, terms)
    return heights, random.normal(0, {1: 40.0, 2: 8.0, 3: 3.5}.get(d, 2.0), (terms, d)), phases


def wells(x, centres, depths, widths):
    """Gaussian wells in a bowl."""
    return x @ x / 2 - depths @ jnp.exp(-jnp.sum((x - centres) ** 2, axis=1) / (2 * widths**2))


def wells_data(d, seed):
    """The `args` of `wells`: eight of them, some far too narrow for random starts to meet."""
    random, narrowest = np.random.default_rng([d, seed]), {2: 0.003, 3: 0.01, 4: 0.02}.get(d, 0.05)
    centres, depths = random.uniform(-0.9, 0.9, (8, d)), random.uniform(0.5, 2, 8)
    return centres, depths, np.exp(random.uniform(np.log(narrowest), np.log(0.3), 8))


def planted_points(centres, depths, widths):
    """The stationary points in [-1, 1]ᵈ that MINPACK reaches from the centres of the wells."""

    def gradient(x):
        pull = depths / widths**2 * np.exp(-np.sum((x - centres) ** 2, axis=1) / (2 * widths**2))
        return x + pull @ (x - centres)

    ends = [optimize.root(gradient, centre, tol=1e-14).x for centre in centres]
    return np.array([x for x in ends if np.abs(gradient(x)).max() < 1e-9 and np.abs(x).max() < 1])


def periodogram(rate, t, y, xp=jnp):
    """The sum of squares that a wave of this angular frequency explains."""
    c, s = xp.cos(rate * t), xp.sin(rate * t)
    cc, ss, cs, cy, sy = (xp.sum(a * b, -1) for a, b in [(c, c), (s, s), (c, s), (c, y), (s, y)])
    return (ss * cy**2 - 2 * cs * cy * sy + cc * sy**2) / (cc * ss - cs**2)


def periodogram_data():
    random = np.random.default_rng(1)
    t = np.sort(random.uniform(0, 300, 40))
    return t, np.sin(2 * np.pi * t / 3.7 + 1) + 0.5 * random.normal(size=40)


def needle(x):
    return 0.2 * jnp.cos(200 * x) - 1 / (1 + ((x - 0.37) / 1e-5) ** 2)


def spline(x, knots, coefficients):
    """A piecewise polynomial, in the layout of SciPy's `PPoly`."""
    piece = jnp.clip(jnp.searchsorted(knots, x) - 1, 0, len(knots) - 2)
    return jnp.polyval(jnp.asarray(coefficients)[:, piece], x - jnp.asarray(knots)[piece])


def lens(x, source):
    """The arrival time of light past a cored isothermal lens with shear. Its images are its points."""
    return jnp.sum((x - source) ** 2) / 2 - jnp.sqrt(0.01 + x @ x) - 0.1 * (x[0] ** 2 - x[1] ** 2)


def lens_images(source):
    """Those in [-3, 3]², from a polynomial in r = √(0.01 + x·x), as each xᵢ is sᵢ r / (aᵢ r - 1)."""
    r, stiffness = np.polynomial.Polynomial([0, 1]), np.array([0.8, 1.2])
    first, second = ((a * r - 1) ** 2 for a in stiffness)
    roots = (
        (r**2 - 0.01) * first * second - r**2 * (source[0] ** 2 * second + source[1] ** 2 * first)
    ).roots()
    radii = roots.real[(roots.imag == 0) & (roots.real > 0), None]
    images = source * radii / (stiffness * radii - 1)
    return images[np.abs(images).max(axis=1) <= 3]
