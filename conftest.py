"""Settings for the tests and for the examples in docstrings and in the manual."""

import gc
import os
import pathlib
import signal
import subprocess
import sys

import pytest

# The tests spend most of their time compiling. The jobs that they launch inherit these settings.
os.environ |= {
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    "JAX_COMPILATION_CACHE_DIR": str(pathlib.Path(__file__).parent / ".pytest_cache" / "jax"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    # Idle BLAS threads spin, and take the core from the other test process.
    "OPENBLAS_NUM_THREADS": "1",
    # So do MPICH's ranks, while they wait for each other.
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    # Tracing and compiling make countless small objects. On Linux, huge pages save a tenth of the time.
    "GLIBC_TUNABLES": f"glibc.malloc.hugetlb=1:glibc.malloc.top_pad={2**26}",
    "PYTHONMALLOC": "malloc",
}
# The search's own kernels are compiled so. It halves the time for all else, such as eager operations.
QUICKER = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"


def xla_accepts(flags):
    """It ends the process if it does not."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    job = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    return job.returncode == 0


def pytest_configure():
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = QUICKER if xla_accepts(QUICKER) else ""
    import jax
    import matplotlib

    matplotlib.use("Agg")
    # JAX's caches come to millions of objects, all of which each full collection would visit.
    gc.set_threshold(100_000, 50, 100)
    # A shell's background job ignores Ctrl-C, which some tests press.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    jax.config.update("jax_enable_x64", True)


def pytest_collection_modifyitems(items):
    """A test that empties JAX's caches goes last, or else those after it would compile everything again."""
    items.sort(key=lambda item: bool(item.get_closest_marker("clears_caches")))


@pytest.fixture
def optimised():
    """XLA's optimisations, for a test that is about them or that runs for longer than it compiles."""
    import jax

    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
