"""What a good JAX user would write: jitted, vmapped Newton from Sobol starts, clipped to the box."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

ITERATIONS, BATCH = 30, 65_536


class Multistart:
    def __init__(self, f, lower, upper):
        def newton(x, args):
            def step(_, x):
                change = jnp.linalg.solve(jax.hessian(f)(x, *args), jax.grad(f)(x, *args))
                return jnp.clip(x - change, lower, upper)

            x = jax.lax.fori_loop(0, ITERATIONS, step, x)
            return x, jnp.linalg.norm(jax.grad(f)(x, *args))

        self.lower, self.upper, self.newton = lower, upper, jax.jit(jax.vmap(newton, (0, None)))

    def batches(self, seed=0, args=(), size=BATCH, digits=7):
        """The distinct points found so far, after each batch of starts."""
        sobol, found = qmc.Sobol(len(self.lower), rng=seed), np.empty((0, len(self.lower)))
        while True:
            starts = self.lower + (self.upper - self.lower) * sobol.random(size)
            x, slope = map(np.asarray, self.newton(starts, args))
            found = np.unique(np.vstack([found, x[slope < 1e-8].round(digits)]), axis=0)
            yield found

    def __call__(self, *args, **keywords):
        """The distinct points of one batch."""
        return next(self.batches(*args, **keywords))
