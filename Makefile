PYTHON ?= python3
VENV ?= .venv
RUN = . $(VENV)/bin/activate &&

.PHONY: demo compiled test test-all quick accelerator lint

demo: $(VENV)/.core
	$(RUN) python -m experiments.demo

# Many tests start a process of their own, which then has neither the kernel nor Python's bytecode to compile.
compiled: $(VENV)/.test
	$(RUN) python -m compileall -q gdp_jax experiments && gdp-jax compile

test: $(VENV)/.mpi compiled
	$(RUN) python -m pytest -n 2 --dist worksteal -q -m "not slow"

# Also the slowest notebooks, and more variants of some tests.
test-all: $(VENV)/.mpi compiled
	$(RUN) python -m pytest -n 2 --dist worksteal -q

# A few minutes, for daily work: no MPI, no notebooks and no other packages' solvers.
quick: $(VENV)/.test
	$(RUN) python -m pytest -n 2 --dist worksteal -q -m "not slow" tests/test_design.py tests/test_manual.py \
		tests/points/catalogue tests/points/solvers tests/bayes/gp/test_posterior.py \
		tests/proof/prover/test_proofs.py tests/search/default/test_find.py

# It installs nothing if $(PYTHON) has the package's dependencies, so it uses your own JAX and needs no network.
accelerator:
	@if $(PYTHON) -c "import gdp_jax" 2>/dev/null; then $(PYTHON) -m experiments.accelerator; \
	else $(MAKE) -s $(VENV)/.core && $(RUN) python -m experiments.accelerator; fi

lint: $(VENV)/.test
	$(RUN) ruff check . && ruff format --check . && mypy

$(VENV)/.core: pyproject.toml
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(RUN) pip install -q -e .
	touch $@

$(VENV)/.test: $(VENV)/.core
	$(RUN) pip install -q -e ".[test]"
	touch $@

# mpi4jax must be compiled against the installed JAX. These tests use CPUs, so CUDA is hidden.
$(VENV)/.mpi: $(VENV)/.test
	$(RUN) pip install -q mpich mpi4py nanobind setuptools wheel
	$(RUN) CUDA_PATH=/dev/null pip install -q --no-build-isolation mpi4jax
	touch $@
