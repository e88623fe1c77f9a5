PYTHON ?= python3
BIN := .venv/bin
PACKAGES := core pipeline training eval cli
# Each stamp stands for one installation into .venv.
PIP := .venv/.pip
TRAIN := .venv/.train
READY := .venv/.ready
OLDEST_RAY := .venv/oldest-ray
SEAWEEDFS := .venv/seaweedfs
ACTIONLINT := $(or $(shell command -v actionlint),.venv/actionlint/bin/actionlint)

.PHONY: setup demo test test-all test-lowest test-python lint format docs bench

setup: $(READY)

$(PIP):
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade 'pip>=25.1'
	touch $@

$(TRAIN): pyproject.toml | $(PIP)
	$(BIN)/pip install --quiet --editable '.[train]'
	touch $@

# s3fs accepts only a few versions of botocore, and the tests' S3 server needs a boto3 to match.
# pip gives up before it finds that pair among hundreds of releases, so s3fs goes in first.
# datasets goes with it, since it caps the version of fsspec, which decides that of s3fs.
$(READY): pyproject.toml | $(PIP)
	$(BIN)/pip install --quiet s3fs 'datasets>=5.2'
	botocore=$$($(BIN)/python -c 'import botocore; print(botocore.__version__)') && \
	$(BIN)/pip install --quiet --editable '.[s3,train]' --group dev \
		"botocore==$$botocore" "boto3<=$$botocore"
	touch $(TRAIN) $@

demo: $(TRAIN)
	$(BIN)/equipoise demo --out build/demo

# A file's tests share their Ray, so each file stays in one process.
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

test: $(READY)
	$(PYTEST) -m 'not slow'

# The tests across hosts run by themselves, since three nodes need all the cores of a small machine.
test-all: test $(OLDEST_RAY) $(SEAWEEDFS)
	$(PYTEST) -m slow --ignore tests/test_hosts.py
	$(BIN)/pytest tests/test_hosts.py

# Tests put this folder first on the path. It borrows its dependencies from .venv.
$(OLDEST_RAY): | $(PIP)
	$(BIN)/pip install --quiet --no-deps --target $@ ray==2.54.0

# The S3 server of the tests across hosts. Without it they skip, or fail in CI.
$(SEAWEEDFS): | $(PIP)
	-micromamba create --quiet --yes --prefix $(abspath $@) --channel conda-forge seaweedfs=4.18

# The quick tests in other environments, which uv builds. They run with loopback as their only
# network, since these may hold a Ray that we have not checked.
UV := $(BIN)/uv
TOOLS := --editable '.[s3,train]' --group test --group peers
OFFLINE := unshare --map-root-user --net sh -ec 'ip link set lo up; exec "$$@"' sh

$(UV): | $(PIP)
	$(BIN)/pip install --quiet uv

test-lowest: $(UV)
	$(UV) venv --clear --python $(PYTHON) build/lowest
	$(UV) pip compile --quiet --python build/lowest pyproject.toml --extra s3 --extra train \
		--resolution lowest-direct --output-file build/lowest/pins.txt
	$(UV) pip install --quiet --compile-bytecode --python build/lowest --requirements build/lowest/pins.txt $(TOOLS)
	$(OFFLINE) build/lowest/bin/pytest -m 'not slow'

# `make test-python PYTHON=python3.13`
test-python: $(UV)
	$(UV) venv --clear --python $(PYTHON) build/python
	$(UV) pip install --quiet --compile-bytecode --python build/python $(TOOLS)
	$(OFFLINE) build/python/bin/pytest -m 'not slow'

# Without actionlint or micromamba the workflow goes unchecked, which is an error only in CI.
lint: $(READY) $(ACTIONLINT) $(PACKAGES:%=.typing/equipoise/%)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@if [ -x $(ACTIONLINT) ]; then $(ACTIONLINT) .github/workflows/*.yml; else \
		echo "The workflow was not checked: install actionlint or micromamba." >&2; [ -z "$$CI" ]; fi

.venv/actionlint/bin/actionlint: | $(READY)
	-if command -v micromamba >/dev/null; then micromamba create --quiet --yes \
		--prefix $(abspath .venv/actionlint) --channel conda-forge actionlint=1.7; fi

format: $(READY)
	$(BIN)/ruff check --quiet --fix-only .
	$(BIN)/ruff format .

docs: $(READY)
	$(BIN)/python -m equipoise.cli.reference docs

# `make bench ONLY="matching loss"` runs some of them.
bench: $(READY)
	$(BIN)/python -m benchmarks $(ONLY)

# mypy and editors cannot follow package-dir, so they get the installed layout as links.
.typing/equipoise/%:
	mkdir -p $(@D)
	ln -s ../../$* $@

# Real data and models from the hub: see docs/training.md and docs/studies.md.
.PHONY: aiming baseline flickr8k own-scores paper web studies
EQUIPOISE_SHARED ?= ../shared
aiming paper web studies: export EQUIPOISE_SHARED := $(EQUIPOISE_SHARED)
aiming baseline flickr8k paper web studies: export EQUIPOISE_CACHE ?= build/cache
DATA = $(EQUIPOISE_SHARED)/data
ENCODERS := --image-encoder facebook/dinov2-small --image-size 98 \
	--text-encoder sentence-transformers/all-MiniLM-L6-v2

baseline: $(READY)
	$(BIN)/equipoise eval google/siglip-base-patch16-224 --dataset $(DATA)/cifar10-png

flickr8k: $(READY)
	$(BIN)/equipoise curate $(DATA)/flickr8k/pool --caption json.captions \
		--keywords $(DATA)/keywords/english-500k.txt --out build/flickr8k/run --overwrite
	$(BIN)/equipoise embed build/flickr8k/run --out build/flickr8k/features --overwrite $(ENCODERS)
	$(BIN)/equipoise train build/flickr8k/features --out build/flickr8k/model --overwrite
	$(BIN)/equipoise eval build/flickr8k/model --dataset $(DATA)/flickr8k/eval \
		--dataset $(DATA)/cifar10 --out build/flickr8k/results.json

paper: $(READY)
	$(BIN)/python -m benchmarks.studies.first_captions build/paper/flickr8k-first-captions
	$(BIN)/equipoise compare benchmarks/studies/paper-small.toml --out build/paper/study

build/web/pool: | $(READY)
	$(BIN)/python -m benchmarks.studies.web_pool $@

# From the pool's own vectors, which share nothing with DINOv2.
own-scores: $(READY)
	$(BIN)/equipoise score $(DATA)/web/pool --out build/web/own-scores

STUDENTS := build/web/words build/web/heads build/web/whole-model

web: build/web/pool own-scores
	$(BIN)/equipoise score build/web/pool --out build/web/scores
	$(BIN)/equipoise compare benchmarks/studies/web-words.toml --out build/web/words
	$(BIN)/equipoise compare benchmarks/studies/web-heads.toml --out build/web/heads
	$(BIN)/python -m benchmarks.studies.whole_model benchmarks/studies/web-words.toml build/web/whole-model
	$(BIN)/python -m benchmarks.studies.tables $(STUDENTS)
	$(BIN)/python -m benchmarks.studies.tables --figure build/web/budgets.png $(STUDENTS)

aiming: build/web/pool own-scores
	rm -rf build/aiming && mkdir -p build/aiming
	cp -r benchmarks/studies/prompts build/aiming/prompts
	cp $(DATA)/web/eval/caltech101/classnames.txt build/aiming/prompts/caltech.txt
	cp $(DATA)/cifar10/classnames.txt build/aiming/prompts/cifar.txt
	cp $(DATA)/web/eval/fashion-types/classnames.txt build/aiming/prompts/fashion.txt
	for target in dishes outdoors caltech cifar fashion; do \
		cp -r build/web/own-scores build/aiming/$$target && \
		$(BIN)/equipoise score $(DATA)/web/pool --like build/aiming/prompts/$$target.txt \
			--text-encoder sentence-transformers/all-MiniLM-L6-v2 --out build/aiming/$$target || exit; \
	done
	cp -r build/web/own-scores build/aiming/normsim
	$(BIN)/equipoise score $(DATA)/web/pool --scorer benchmarks/studies/normsim.py:NormSim \
		--out build/aiming/normsim
	$(BIN)/equipoise compare benchmarks/studies/aiming.toml --out build/aiming/study
	$(BIN)/python -m benchmarks.studies.tables build/aiming/study

build/studies/swapped-pool: | $(READY)
	$(BIN)/python -m benchmarks.studies.swapped $@

studies: build/web/pool own-scores build/studies/swapped-pool
	$(BIN)/equipoise score build/studies/swapped-pool --out build/studies/swapped-scores
	$(BIN)/python -m benchmarks.studies.swapped build/studies/swapped-pool build/studies/swapped-scores
	$(BIN)/equipoise score $(DATA)/flickr8k/pool --caption json.captions $(ENCODERS) \
		--out build/studies/flickr8k-scores
	for study in web-options flickr8k losses; do \
		$(BIN)/equipoise compare benchmarks/studies/$$study.toml --out build/studies/$$study || exit; \
	done
	$(BIN)/python -m benchmarks.studies.tables build/studies/web-options build/studies/flickr8k
