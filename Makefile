# Each target sets up all that it needs, in a virtual environment in this folder.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -n 2 --dist loadfile

.PHONY: demo dev docs test test-docs test-slow test-avx2 test-lowest lint

demo: $(VENV)/base
	$(BIN)/nbdask demo --out nbdask-demo --overwrite

dev: $(VENV)/dev

# Any warning fails the build. A page that is read again from the cache would not repeat its warnings.
docs: $(VENV)/docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/manual
	@echo "Open build/manual/index.html"

# These three share the tests between them. WITHOUT names markers of further tests to leave out.
# The slow tests start clusters and servers, kill searches, or run a sampler or the manual's measurements.
SLOW := tests/cluster tests/workflows tests/campaign/test_rerunning.py \
	tests/inference/test_against_nested_sampler.py tests/store/test_interruptions.py tests/store/test_s3.py
MARKERS = -m "not docs$(foreach each,$(WITHOUT), and not $(each))"

test: $(VENV)/dev
	$(BIN)/python $(PYTEST) $(MARKERS) $(addprefix --ignore=,$(SLOW))

test-docs: $(VENV)/dev
	$(BIN)/python -m pytest -m docs tests/test_manual.py

test-slow: $(VENV)/dev
	$(BIN)/python $(PYTEST) $(MARKERS) $(SLOW)

# The kernel has other vectors with AVX2 than with AVX-512. This holds it to AVX2.
test-avx2: $(VENV)/dev
	NBDASK_INSTRUCTIONS=avx2 $(BIN)/python $(PYTEST) tests/search

test-lowest: $(VENV)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(UV_INSTALL) --python .venv-lowest --resolution lowest-direct --editable ".[dev]"
	.venv-lowest/bin/python $(PYTEST)

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "nbdask needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: pyproject.toml | $(BIN)/python
	@echo "Installing nbdask in $(VENV). This takes a minute or two."
	$(BIN)/pip install --quiet --prefer-binary --editable .
	touch $@

$(VENV)/dev: pyproject.toml | $(BIN)/python
	@echo "Installing nbdask and its test tools in $(VENV). This takes a few minutes."
	$(BIN)/pip install --quiet --prefer-binary --editable ".[dev]"
	touch $@ $(VENV)/docs

$(VENV)/docs: pyproject.toml | $(BIN)/python
	@echo "Installing nbdask and Sphinx in $(VENV). This takes a minute or two."
	$(BIN)/pip install --quiet --prefer-binary --editable ".[docs]"
	touch $@

UV_INSTALL = $(BIN)/uv pip install --quiet --system-certs --compile-bytecode

$(VENV)/uv: | $(BIN)/python
	$(BIN)/pip install --quiet uv
	touch $@
