PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Options for the studies, such as ARGS="--table kitazawa2009-1 --replications 100".
ARGS ?=
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1 RAYON_NUM_THREADS=1

.PHONY: demo test lint docs r crosscheck replicate coverage efficiency sweep bench

demo: $(VENV)/.has-demo
	@$(BIN)/pycountpanel demo

test: $(VENV)/.has-test r
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(VENV)/.has-test $(VENV)/.has-lint r
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	Rscript .ci/lint.R

docs: $(VENV)/.has-docs
	$(BIN)/python docs/site/reference.py
	$(BIN)/mkdocs build

r: $(BIN)/python
	@bash .ci/install-r $(BIN)/python

crosscheck: $(VENV)/.has-demo r
	$(BIN)/python -m validation.crosscheck $(ARGS)

replicate: $(VENV)/.has-plot
	$(BIN)/python -m validation.replicate $(ARGS)

coverage: $(VENV)/.has-plot
	$(BIN)/python -m validation.inference $(ARGS)

efficiency: $(VENV)/.has-studies
	$(BIN)/python -m validation.efficiency $(ARGS)

sweep: $(VENV)/.has-studies
	$(BIN)/python -m validation.sweep $(ARGS)

# The peers hold NumPy back, so they get an environment of their own.
bench: r
	$(MAKE) VENV=$(VENV)-bench $(VENV)-bench/.has-bench
	$(ONE_THREAD) $(VENV)-bench/bin/python -m validation.bench $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 10) else "pycountpanel needs Python 3.10 or later, not " + sys.version.split()[0] + ". Name another: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(INSTALL_FLAGS) --editable ".[$*]"
	@touch $@
