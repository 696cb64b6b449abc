"""What the experiments share: their command line, their clock and their tables."""

import argparse
import time

import jax


def arguments(description, **defaults):
    """Parse `--name value` flags, and switch to float64. A default of None makes a positional."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name, default in defaults.items():
        if default is None:
            parser.add_argument(name)
        elif isinstance(default, list):
            parser.add_argument(f"--{name}", nargs="+", type=type(default[0]), default=default)
        else:
            parser.add_argument(f"--{name}", type=type(default), default=default)
    jax.config.update("jax_enable_x64", True)
    return parser.parse_args()


def timed(function, *args, **keywords):
    start = time.perf_counter()
    return function(*args, **keywords), time.perf_counter() - start


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
