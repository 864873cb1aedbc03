# `make demo` and `make test` need only Python 3.11 or later. They install all else into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUICK := tests/test_pinned.py tests/test_layers.py tests/engine/test_public_surface.py \
	$(addprefix tests/engine/,cohort results tails) $(addprefix tests/storage/,text zarr_io sets)

.PHONY: demo programs test quick lint clean

demo: $(VENV)/.runtime
	$(BIN)/bcmap demo --out demo --overwrite

programs: $(VENV)/.snakemake $(if $(shell command -v npm),$(VENV)/.azurite)

test: $(VENV)/.dev programs
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

# The numerical core and the layering, in under a minute once the kernels are compiled.
quick: $(VENV)/.dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(QUICK)

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

clean:
	rm -rf $(VENV) demo dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo 'bcmap needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12'; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ $(VENV)/.runtime

# Programs that the tests run. Snakemake has an environment of its own, because it pins libraries that bcmap uses.
$(VENV)/.snakemake: | $(BIN)/pip
	$(PYTHON) -m venv $(VENV)/snakemake
	$(VENV)/snakemake/bin/pip install --quiet --disable-pip-version-check snakemake
	touch $@

# Azure's emulator. Without npm its tests are skipped.
$(VENV)/.azurite: | $(BIN)/pip
	npm install --prefix $(VENV)/azurite --ignore-scripts --no-audit --no-fund --loglevel error azurite
	touch $@
