PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
PACKAGES := pipeline training eval cli

.PHONY: setup demo test lint format

setup: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/equipoise demo --out build/demo

test: $(READY)
	$(BIN)/pytest

lint: $(READY) .typing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(READY)
	$(BIN)/ruff check --quiet --fix-only .
	$(BIN)/ruff format .

# mypy and editors cannot follow package-dir, so they get the installed layout as links.
.typing:
	mkdir -p $@/equipoise
	for package in $(PACKAGES); do ln -s ../../$$package $@/equipoise/$$package; done
