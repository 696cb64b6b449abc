"""`sample` on densities whose evidence is known.

python -m experiments.benchmarks.posteriors published --keys 10   # the egg box, the galaxies and the shells
python -m experiments.benchmarks.posteriors mixtures --sets 100   # seeded mixtures with exact masses
python -m experiments.benchmarks.posteriors peers                 # beside dynesty and NUTS
"""

import json
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as densities
from scipy import spatial, special, stats

import gdp_jax as gdp
from experiments.measure import arguments, row, timed


class Target(NamedTuple):
    log_density: Callable
    lower: Any
    upper: Any
    log_evidence: float
    symmetry: Any = None

    def solve(self, key=0, **keywords):
        modes = gdp.maximize(*self[:3], key=key, symmetry=self.symmetry, **keywords)
        return gdp.sample(self.log_density, modes, key=key)


def egg_box():
    """The evidence is by a grid (Feroz, Hobson and Bridges, MNRAS 398, 1601, 2009)."""
    side = 10 * np.pi
    return Target(
        lambda x: (2 + jnp.cos(x / 2).prod()) ** 5 - 2 * np.log(side),
        [0, 0],
        [side, side],
        235.85594,
    )


def shells(d):
    """From the same paper. The evidence is by quadrature."""

    def log_density(x):
        radii = jnp.linalg.norm(x - np.outer([-3.5, 3.5], np.eye(d)[0]), axis=1)
        return jax.nn.logsumexp(densities.norm.logpdf(radii, 2, 0.1)) - d * np.log(12)

    return Target(log_density, [-6] * d, [6] * d, {2: -1.746, 5: -5.674}[d])


def velocities():
    """Roeder's 82 galaxies, in 1,000 km/s, as the notebook on mixtures lists them."""
    notebook = pathlib.Path(__file__).parents[2] / "notebooks" / "3-mixture.ipynb"
    cells = ("".join(cell["source"]) for cell in json.loads(notebook.read_text("utf-8"))["cells"])
    return np.array(next(c for c in cells if "9172" in c).split('"""')[1].split(), float) / 1000


def galaxy_likelihood(y, weights, means, variances):
    parts = jnp.log(weights) + densities.norm.logpdf(y[:, None], means, jnp.sqrt(variances))
    return jax.nn.logsumexp(parts, axis=1).sum()


def galaxies(count, variances):
    """A mixture of `count` normal laws with so many variances, under the priors of Chib (JASA 90, 1313, 1995).

    The evidences are Neal's corrections of Chib's, to about 0.02. The weights are shares of
    exponential variables, which makes them Dirichlet and keeps the components alike.
    """
    y = velocities()

    def log_density(p):
        size, variance = jnp.exp(p["log size"]), jnp.exp(p["log variance"])
        prior = (p["log size"] - size).sum() + densities.norm.logpdf(p["mean"], 20, 10).sum()
        prior += (3 * np.log(20) - special.gammaln(3) - 3 * p["log variance"] - 20 / variance).sum()
        return prior + galaxy_likelihood(y, size / size.sum(), p["mean"], variance)

    ranges = {
        "log size": (-14, 3, count),
        "mean": (-20, 60, count),
        "log variance": (-2, 6, variances),
    }
    lower, upper = ({n: np.full(r[2], 1.0 * r[side]) for n, r in ranges.items()} for side in (0, 1))
    labels = gdp.symmetry.Permutation([name for name in ranges if ranges[name][2] == count])
    evidence = {(2, 1): -239.77, (3, 1): -226.81, (3, 3): -226.78}[count, variances]
    return Target(log_density, lower, upper, evidence, labels)


GALAXIES = {
    "Galaxies, two of equal variance": (2, 1),
    "Galaxies, three of equal variance": (3, 1),
    "Galaxies, three of unequal variance": (3, 3),
}
PUBLISHED = {
    "Egg box": egg_box,
    **{name: lambda shape=shape: galaxies(*shape) for name, shape in GALAXIES.items()},
    "Shells, d = 2": lambda: shells(2),
    "Shells, d = 5": lambda: shells(5),
}


def mixture(seed):
    """Two to five modes in 2 to 20 dimensions, and each one's centre and exact share of the mass.

    Widths differ up to thirtyfold. A mode may be bent into a parabola, have the tails of Student's t,
    or be cut by the lower face of the last coordinate.
    """
    random = np.random.default_rng(seed)
    d, count = int(2 * 10.5 ** random.random()), random.integers(2, 6)
    centres = random.uniform(-20, 20, (count, d))
    centres[:, 0] = 30 * (random.permutation(5)[:count] - 2)
    widths = 0.1 ** random.random((count, 1)) * 0.33 ** random.random((count, d))
    sorts = random.choice(["normal", "bent", "cut", "heavy"], count)
    is_cut = sorts == "cut"
    turns = np.where(is_cut[:, None, None], np.eye(d), stats.ortho_group.rvs(d, count, random))
    bends = (sorts == "bent") * random.uniform(0.3, 1, count)
    inside = random.uniform(-1, 1.5, count)
    centres[:, -1] = np.where(is_cut, -100 + inside * widths[:, -1], centres[:, -1])
    sizes = random.dirichlet(np.full(count, 2.0))
    masses = sizes * np.where(is_cut, stats.norm.cdf(inside), 1)

    def log_density(x):
        z = jnp.einsum("kij,kj->ki", turns, x - centres) / widths
        squares = (z.at[:, 1].add(-bends * z[:, 0] ** 2) ** 2).sum(axis=1)
        heavy = stats.multivariate_t(np.zeros(d), df=5).logpdf(np.zeros(d)) - (
            5 + d
        ) / 2 * jnp.log1p(squares / 5)
        shapes = jnp.where(sorts == "heavy", heavy, -squares / 2 - d / 2 * np.log(2 * np.pi))
        return jax.nn.logsumexp(np.log(sizes / widths.prod(axis=1)) + shapes)

    target = Target(log_density, [-100] * d, [100] * d, np.log(masses.sum()))
    return target, centres.clip(-100), masses / masses.sum(), sorts


def published(given):
    row("Target", "Log evidence", "Within 0.05", "Largest error", "Stated error", "`reliable`", "Search", "`sample`")  # fmt: skip
    for name in (name for name in PUBLISHED if given.only in name):
        target, runs = PUBLISHED[name](), []
        for key in range(given.keys):
            modes, searching = timed(gdp.maximize, *target[:3], key=key, symmetry=target.symmetry)
            found, sampling = timed(gdp.sample, target.log_density, modes, key=key)
            error = abs(found.log_evidence - target.log_evidence)
            runs.append((error, found.log_evidence_error, found.reliable, searching, sampling))
        errors, stated, reliable, *seconds = np.array(runs).T
        row(
            name,
            target.log_evidence,
            f"{(errors < 0.05).sum()}/{given.keys}",
            f"{errors.max():.3f}",
            f"{np.median(stated):.3f}",
            f"{reliable.sum():.0f}/{given.keys}",
            *(f"{np.median(each):.1f} s" for each in seconds),
        )


def mixtures(given):
    """The search is told the centres and gets little time, so that it is `sample` that is tested."""
    runs, options = [], gdp.Options(proof=False, refinement=False, max_evaluations=20_000)
    for seed in range(given.first, given.first + given.sets):
        target, centres, shares, sorts = mixture(seed)
        found, seconds = timed(target.solve, seed, x0=centres, options=options)
        nearest = np.linalg.norm(found.modes.vectors[:, None] - centres, axis=2).argmin(axis=1)
        miss = np.abs(np.bincount(nearest, found.weights, len(shares)) - shares).max()
        error = found.log_evidence - target.log_evidence
        runs.append((miss, abs(error), found.log_evidence_error, found.reliable))
        row(seed, centres.shape[1], " ".join(sorts), f"{miss:.3f}", f"{error:+.3f} ± {runs[-1][2]:.3f}", found.reliable, f"{seconds:.0f} s")  # fmt: skip
    miss, error, stated, reliable = np.array(runs).T
    row("Weights within 0.02", "Two errors hold", "Both", "`reliable`", "`reliable` and off by 0.2", "Largest error")  # fmt: skip
    counts = miss < 0.02, error < 2 * stated, (miss < 0.02) & (error < 2 * stated), reliable > 0
    row(*(c.sum() for c in (*counts, (reliable > 0) & (error > 0.2))), f"{error.max():.3f}")


def nested(count, variances, seed):
    """dynesty with its defaults, on a jitted likelihood. It draws from the priors themselves."""
    import dynesty

    y = velocities()
    likelihood = jax.jit(
        lambda p: galaxy_likelihood(y, p[:count], p[count : 2 * count], p[2 * count :])
    )

    def from_cube(unit):
        sticks = np.append(1 - unit[: count - 1] ** (1 / np.arange(count - 1, 0, -1)), 1)
        means = 20 + 10 * special.ndtri(unit[count - 1 : -variances])
        return np.hstack([sticks[:-1], means, 20 / special.gammainccinv(3, unit[-variances:])])

    def log_likelihood(p):
        sticks = np.append(p[: count - 1], 1)
        weights = sticks * np.cumprod(np.append(1, 1 - sticks[:-1]))
        return float(likelihood(np.append(weights, p[count - 1 :])))

    dimension, random = 2 * count - 1 + variances, np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(log_likelihood, from_cube, dimension, rstate=random)
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1]


def nuts_weights(target, found, key):
    """The share of each chain's draws whose nearest draw from `sample` belongs to the heaviest mode."""
    from numpyro import infer

    kernel = infer.NUTS(potential_fn=lambda p: -target.log_density(p))
    chains = infer.MCMC(kernel, num_warmup=1000, num_samples=1000, num_chains=4, chain_method="vectorized", progress_bar=False)  # fmt: skip
    chains.run(jax.random.key(key), init_params=jax.tree.map(lambda a: a[:4], found.draws))
    x, scale = np.hstack(jax.tree.leaves(chains.get_samples())), found.vectors.std(axis=0)
    nearest = spatial.KDTree(found.vectors / scale).query(x / scale)[1]
    return (found.mode[nearest] == found.weights.argmax()).reshape(4, -1).mean(axis=1)


def peers(given):
    """Run it with --only and --keys 1 for the time of a first call."""
    row("Target", "Error", "dynesty's", "Time", "With `within=30`", "dynesty's", "Heaviest mode", "In four chains of NUTS")  # fmt: skip
    for name in (name for name in GALAXIES if given.only in name):
        target, runs = galaxies(*GALAXIES[name]), []
        for key in range(given.keys):
            found, seconds = timed(target.solve, key)
            near = timed(target.solve, key, within=30)[1]
            peer, its_seconds = timed(nested, *GALAXIES[name], key)
            runs.append((found.log_evidence, peer, seconds, near, its_seconds))
        errors = np.sqrt(np.mean((np.array(runs)[:, :2] - target.log_evidence) ** 2, axis=0))
        row(
            name,
            *(f"{each:.3f}" for each in errors),
            *(f"{each:.0f} s" for each in runs[0][2:]),
            f"{found.weights.max():.3f}",
            ", ".join(f"{each:.2f}" for each in nuts_weights(target, found, key)),
        )


def main():
    given = arguments(__doc__, table=None, keys=10, sets=100, first=0, only="")
    {table.__name__: table for table in (published, mixtures, peers)}[given.table](given)


if __name__ == "__main__":
    main()
