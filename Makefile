PYTHON ?= python3
VENV ?= .venv
RUN = . $(VENV)/bin/activate &&
INSTALL = pip install -q --no-compile

.PHONY: demo test lint

demo: $(VENV)/.core
	$(RUN) python -m experiments.demo

test: $(VENV)/.mpi
	$(RUN) python -m pytest -n 2 --dist worksteal -q

lint: $(VENV)/.test
	$(RUN) ruff check . && ruff format --check . && mypy

$(VENV)/.core: pyproject.toml
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(RUN) $(INSTALL) -e .
	touch $@

$(VENV)/.test: $(VENV)/.core
	$(RUN) $(INSTALL) -e ".[test]"
	touch $@

# mpi4jax must be compiled against the installed JAX. These tests use CPUs, so CUDA is hidden.
$(VENV)/.mpi: $(VENV)/.test
	$(RUN) $(INSTALL) mpich mpi4py nanobind setuptools wheel
	$(RUN) CUDA_PATH=/dev/null $(INSTALL) --no-build-isolation mpi4jax
	touch $@
