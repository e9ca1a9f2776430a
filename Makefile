PYTHON ?= python3
VENV ?= .venv
# More than there are cores, because many tests wait for a daemon in real time.
WORKERS ?= 4
BIN := $(VENV)/bin
PACKAGES := api cli console core daemon decoders deploy drivers lab protocol simulation

.PHONY: demo test test-docs test-systemd lint bench clean

demo: $(VENV)/.has-core
	$(BIN)/spikeloop demo $(ARGS)

test: $(VENV)/.has-dev
	$(BIN)/pytest --numprocesses $(WORKERS) --dist worksteal $(ARGS)

test-docs: $(VENV)/.has-dev
	$(BIN)/pytest --numprocesses $(WORKERS) --dist worksteal -m docs $(ARGS) tests/release

test-systemd: $(VENV)/.has-dev
	$(BIN)/pytest -m systemd $(ARGS) tests/deploy

# mypy and import-linter resolve modules by path, so they get the installed layout as symlinks.
lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@mkdir -p build/tree/spikeloop
	@for name in $(PACKAGES); do ln -sfn ../../../$$name build/tree/spikeloop/$$name; done
	MYPYPATH=build/tree $(BIN)/mypy -p spikeloop
	PYTHONPATH=build/tree $(BIN)/lint-imports --no-cache

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/run.py $(ARGS)

clean:
	rm -rf $(VENV) build *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@ $(VENV)/.has-core
