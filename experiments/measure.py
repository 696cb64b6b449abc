"""What the experiments share: their command line, their clock and their tables."""

import argparse
import importlib
import json
import os
import pathlib
import subprocess
import sys
import time
from unittest import mock

import jax

ROOT = str(pathlib.Path(__file__).parents[1])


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


def in_version(folder, module, *words):
    """The lines of JSON that an experiment prints in a new process, with `--version FOLDER`."""
    command = [sys.executable, "-m", module, *map(str, words), "--version", folder]
    return map(json.loads, subprocess.Popen(command, stdout=subprocess.PIPE).stdout)


def load_version(folder, cores=1):
    """The package that a folder holds, on so many cores. It must not have been imported yet."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    with mock.patch.object(sys, "path", [folder, *sys.path]):
        return importlib.import_module("gdp_jax")
