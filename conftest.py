"""Settings for the tests and for the examples in docstrings and in the manual."""

import gc
import os
import pathlib
import signal

import pytest

# The tests spend most of their time compiling. The jobs that they launch inherit these settings.
os.environ |= {
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    "JAX_COMPILATION_CACHE_DIR": str(pathlib.Path(__file__).parent / ".pytest_cache" / "jax"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
    # Idle BLAS threads spin, and take the core from the other test process.
    "OPENBLAS_NUM_THREADS": "1",
}


def pytest_configure():
    import jax
    import matplotlib

    matplotlib.use("Agg")
    # JAX's caches come to millions of objects, all of which each full collection would visit.
    gc.set_threshold(100_000, 50, 100)
    # A shell's background job ignores Ctrl-C, which some tests press.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def optimised():
    """XLA's optimisations, for a test that is about them or that runs for longer than it compiles."""
    import jax

    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
