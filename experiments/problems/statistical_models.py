"""Seventeen everyday fits. Each takes a random generator, simulates data, and gives a loss and a box."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy import signal, special

MODELS = {}


def model(*ranges):
    """Enter a function from a generator to a loss, with the range of each parameter."""

    def enter(make):
        def problem(seed=0):
            return make(np.random.default_rng(seed)), *np.array(ranges, float).T

        MODELS[make.__name__.replace("_", " ")] = problem
        return make

    return enter


def design(random, rows, columns=2):
    return np.column_stack([np.ones(rows), random.normal(size=(rows, columns - 1))])


def squares(fit, truth, noise, random):
    """The residual sum of squares, for data that are the fit at the truth plus noise."""
    exact = np.asarray(fit(np.array(truth, float)))
    data = random.normal(exact, noise)
    return lambda p: jnp.sum((data - fit(p)) ** 2)


@model(*[(-5, 5)] * 3)
def logistic(random):
    table = design(random, 200, 3)
    outcome = random.binomial(1, special.expit(table @ [0.3, 1, -0.7]))
    return lambda p: jax.nn.softplus(table @ p).sum() - outcome @ table @ p


@model(*[(-5, 5)] * 2)
def probit(random):
    table = design(random, 100)
    signed = table * np.sign(random.normal(table @ [0.3, 1]))[:, None]
    return lambda p: -stats.norm.logcdf(signed @ p).sum()


@model(*[(-3, 3)] * 2)
def poisson(random):
    table = design(random, 100)
    counts = random.poisson(np.exp(table @ [1, 0.5]))
    return lambda p: -stats.poisson.logpmf(counts, jnp.exp(table @ p)).sum()


@model((-3, 3), (-3, 3), (-2, 4))
def negative_binomial(random):
    table = design(random, 100)
    counts = random.poisson(random.gamma(3, np.exp(table @ [1, 0.5]) / 3))

    def loss(p):
        size = jnp.exp(p[2])
        return -stats.nbinom.logpmf(counts, size, size / (size + jnp.exp(table @ p[:2]))).sum()

    return loss


@model(*[(0.1, 20)] * 2)
def beta(random):
    shares = random.beta(2, 5, 100)
    return lambda p: -stats.beta.logpdf(shares, *p).sum()


@model((-3, 3), (-3, 3), (0.2, 20))
def gamma(random):
    table = design(random, 100)
    sizes = np.exp(table @ [0.5, 0.4]) * random.gamma(3, 1 / 3, 100)
    return lambda p: -stats.gamma.logpdf(sizes, p[2], scale=jnp.exp(table @ p[:2]) / p[2]).sum()


@model((-5, 5), (-5, 5), (-3, 2))
def student(random):
    table = design(random, 60)
    data = table @ [1, 2] + random.standard_t(4, 60) / 2
    return lambda p: -stats.t.logpdf(data, 4.0, table @ p[:2], jnp.exp(p[2])).sum()


@model((-5, 5), (-5, 5), (0.05, 0.95))
def mixture(random):
    data = random.normal(random.choice([-1.5, 2], 100, p=[0.4, 0.6]))

    def loss(p):
        first, second = stats.norm.logpdf(data, p[:2, None])
        return -jnp.logaddexp(first + jnp.log(p[2]), second + jnp.log1p(-p[2])).sum()

    return loss


@model((0.2, 6), (0.2, 10))
def censored_weibull(random):
    times = (2 * random.weibull(1.5, 100)).clip(max=3)

    def loss(p):
        shape, scale = p
        log_hazards = jnp.log(shape / scale) + (shape - 1) * jnp.log(times[times < 3] / scale)
        return ((times / scale) ** shape).sum() - log_hazards.sum()

    return loss


@model((-0.5, 0.5), (0.5, 1.5), (-3, 3), (0.3, 4))
def dose_and_response(random):
    doses = np.geomspace(0.01, 100, 8).repeat(4)

    def hill(p):
        return p[0] + (p[1] - p[0]) / (1 + (doses / jnp.exp(p[2])) ** p[3])

    return squares(hill, [0.1, 1, 0.4, 1.2], 0.04, random)


@model((0.1, 5), (1, 6), (0.1, 5), (0.01, 0.9))
def two_exponentials(random):
    times = np.linspace(0, 6, 40)[:, None]
    return squares(lambda p: jnp.exp(-times * p[1::2]) @ p[::2], [2, 2.5, 1, 0.3], 0.02, random)


def series_loss(step, start, series):
    """`step(state, row)` gives the next state and the row's log density."""
    return -jax.lax.scan(step, start, series)[1].sum()


@model((-0.95, 0.95), (0.2, 4))
def autoregression(random):
    series = signal.lfilter([1], [1, -0.6], random.normal(size=100))
    return lambda p: series_loss(
        lambda old, y: (y, stats.norm.logpdf(y, p[0] * old, p[1])), 0.0, series
    )


@model((-0.95, 0.95), (0.2, 4))
def moving_average(random):
    series = signal.lfilter([1, 0.5], [1], random.normal(size=100))

    def loss(p):
        def step(shock, y):
            shock = y - p[0] * shock
            return shock, stats.norm.logpdf(shock, 0, p[1])

        return series_loss(step, 0.0, series)

    return loss


@model((0.01, 2), (0.01, 0.6), (0.01, 0.95))
def garch(random):
    returns, variance = [], 1.0
    for shock in random.normal(size=200):
        returns.append(shock * variance**0.5)
        variance = np.dot([0.2, 0.25, 0.55], [1, returns[-1] ** 2, variance])

    def loss(p):
        def step(variance, square):
            return p[0] + p[1] * square + p[2] * variance, -(
                square / variance + jnp.log(variance)
            ) / 2

        return series_loss(step, 1.0, np.square(returns))

    return loss


@model((-2, 2), (-3, 1))
def gaussian_process(random):
    times = np.linspace(0, 5, 30)
    data, gaps = random.normal(np.sin(2 * times), 0.2), np.subtract.outer(times, times) ** 2

    def loss(p):
        covariance = jnp.exp(-gaps * jnp.exp(-2 * p[0]) / 2) + jnp.exp(2 * p[1]) * np.eye(30)
        return -stats.multivariate_normal.logpdf(data, np.zeros(30), covariance)

    return loss


@model((0.2, 3), (0.5, 5))
def growth_by_runge_kutta(random):
    def path(p):
        def step(size, _):
            slope, change = 0.0, 0.0
            for reach, weight in (0, 1), (0.1, 2), (0.1, 2), (0.2, 1):
                trial = size + reach * slope
                slope = p[0] * trial * (1 - trial / p[1])
                change += weight * slope
            return (size + change / 30,) * 2

        return jax.lax.scan(step, 0.1, length=30)[1]

    return squares(path, [1.2, 2], 0.05, random)


@model(*[(-3, 3)] * 4)
def one_neuron(random):
    inputs = np.linspace(-2, 2, 30)
    misfit = squares(
        lambda p: p[3] + p[2] * jnp.tanh(p[1] + p[0] * inputs), [2, -0.5, 1.5, 0.3], 0.1, random
    )
    return lambda p: misfit(p) + p @ p / 100
