PYTHON ?= python3
VENV ?= .venv
# The versions to install. `make LOCK= ...` takes the newest that pyproject.toml allows instead.
LOCK ?= requirements.lock
# More than there are cores, because many tests wait for a daemon in real time.
WORKERS ?= 4
BIN := $(VENV)/bin
PACKAGES := $(patsubst %/py.typed,%,$(wildcard */py.typed))
INSTALL := $(BIN)/pip install --quiet $(PIP_ARGS) $(addprefix --constraint ,$(LOCK)) --editable
WITHIN_dev := site
WITHIN_torch-tests := dev site
PYTEST = $(BIN)/pytest --numprocesses $(WORKERS) --dist worksteal

.PHONY: demo test test-all test-suite test-slow test-docs test-systemd test-pytorch lint site reference lock bench clean

demo: $(VENV)/.has-core
	$(BIN)/spikeloop demo $(ARGS)

# The quick tests compute and never wait, so more processes than cores only repeat the imports.
test: WORKERS = auto --maxprocesses 8
test: $(VENV)/.has-dev
	$(PYTEST) -m 'not (slow or docs or systemd)' $(ARGS)

test-all: test-suite test-systemd test-pytorch

# The quick tests and the next two in one run, which leaves no core idle between them.
test-suite: $(VENV)/.has-dev
	$(PYTEST) -m 'not systemd' $(ARGS)

test-slow: $(VENV)/.has-dev
	$(PYTEST) -m 'slow and not (docs or systemd)' $(ARGS)

test-docs: $(VENV)/.has-dev
	$(PYTEST) -m docs $(ARGS) tests/release

test-systemd: $(VENV)/.has-dev
	$(BIN)/pytest -m systemd $(ARGS) tests/deploy

# Apart from the rest, because PyTorch is large and slow to import.
test-pytorch: $(VENV)/.has-torch-tests
	$(BIN)/pytest $(ARGS) tests/with_pytorch

# mypy and import-linter resolve modules by path, so they get the installed layout as symlinks.
lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@mkdir -p build/tree/spikeloop
	@for name in $(PACKAGES); do ln -sfn ../../../$$name build/tree/spikeloop/$$name; done
	MYPYPATH=build/tree $(BIN)/mypy -p spikeloop
	PYTHONPATH=build/tree $(BIN)/lint-imports --no-cache

site: $(VENV)/.has-site
	$(BIN)/mkdocs build --strict

reference: $(VENV)/.has-core
	$(BIN)/python docs/tools/generate.py

lock: $(VENV)/.has-dev
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11 \
		--no-annotate --custom-compile-command "make lock" --output-file requirements.lock $(ARGS)

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.run $(ARGS)

clean:
	rm -rf $(VENV) build *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml $(LOCK) | $(BIN)/pip
	$(INSTALL) .
	@touch $@

$(VENV)/.has-%: pyproject.toml $(LOCK) | $(BIN)/pip
	$(INSTALL) ".[$*]"
	@touch $@ $(addprefix $(VENV)/.has-,core $(WITHIN_$*))
