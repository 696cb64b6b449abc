"""What a good JAX user would write: jitted, vmapped Newton from Sobol starts, clipped to the box."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

ITERATIONS = 30


def multistart(problem):
    """A function from a number of starts and a seed to the distinct points that they reach."""
    f, lower, upper = problem.f, problem.lower, problem.upper

    def step(_, x):
        return jnp.clip(x - jnp.linalg.solve(jax.hessian(f)(x), jax.grad(f)(x)), lower, upper)

    @jax.jit
    @jax.vmap
    def newton(x):
        x = jax.lax.fori_loop(0, ITERATIONS, step, x)
        return x, jnp.linalg.norm(jax.grad(f)(x))

    def run(starts, seed=0):
        sobol, found, batch = qmc.Sobol(len(lower), rng=seed), [], min(starts, 65_536)
        for _ in range(starts // batch):
            x, slope = map(np.asarray, newton(lower + (upper - lower) * sobol.random(batch)))
            found.append(np.unique(x[slope < 1e-8].round(7), axis=0))
        return np.unique(np.concatenate(found), axis=0)

    return run
