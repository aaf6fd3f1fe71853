PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin
PACKAGES = datasets models placement evaluation pipeline
BENCHMARKS ?= $(basename $(notdir $(wildcard benchmarks/*.py)))
NEWEST_PYTHON ?= 3.14
INSTALL = "$(BIN)/pip" install --quiet --no-compile --constraint constraints.txt

# Recipes still name each program's folder, as macOS's make does not search this PATH.
export PATH := $(BIN):$(PATH)
export DVC_NO_ANALYTICS = 1
export MLFLOW_DISABLE_TELEMETRY = true

.PHONY: repro test pytest lint types project pins bench versions lowest newest

# A dvc.lock that make would be the first to write is kept in work/, so that git stays clean.
repro: $(VENV)/installed
	@git rev-parse 2>/dev/null || "$(BIN)/dvc" config --local core.no_scm true
	@if [ -e dvc.lock ]; then "$(BIN)/dvc" repro --quiet; else \
	    trap 'mkdir -p work; [ ! -e dvc.lock ] || mv dvc.lock work/' EXIT; trap 'exit 130' INT TERM; \
	    [ ! -e work/dvc.lock ] || cp work/dvc.lock .; "$(BIN)/dvc" repro --quiet; fi
	@echo; "$(BIN)/cellcache" verdict results

# An environment holds absolute paths, so one that was moved is made anew.
ifneq ($(shell cat "$(VENV)/installed" 2>/dev/null || echo "$(CURDIR)"),$(CURDIR))
.PHONY: $(VENV)/installed
ANEW = --clear
endif

# pip compiles on one core, and the packages' own tests too. A few files are for newer Pythons.
$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(ANEW) $(VENV)
	$(INSTALL) --editable ".[sample]"
	@"$(BIN)/python" -m compileall -qq -j 0 -x '/tests?/|/testing/' $(VENV)/lib || true
	@echo "$(CURDIR)" > $@

$(VENV)/dev: $(VENV)/installed
	$(INSTALL) --editable ".[dev]"
	@touch $@

# Tests of real servers spend much of their time waiting, so two cores take more than two jobs.
test: lint
	$(MAKE) --no-print-directory --jobs 2 types pytest

pytest: $(VENV)/dev
	"$(BIN)/pytest" --numprocesses 3 --dist worksteal

lint: $(VENV)/dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .

# mypy cannot follow the folders' mapping to one package, so it reads them through links.
types: $(VENV)/dev
	mkdir -p .typing/cellcache
	find .typing/cellcache -type l -delete
	ln -s $(addprefix ../../,$(PACKAGES) $(wildcard core/*.py)) .typing/cellcache/
	"$(BIN)/mypy"

# The main job, with the lowest versions that pyproject.toml allows and with the newest of all.
versions: lowest newest

lowest:
	.ci/main-job 3.11 lowest-direct

newest:
	.ci/main-job $(NEWEST_PYTHON) highest

# After adding a parameter, an option or a forecaster. The values in params.yaml are kept.
project: $(VENV)/installed
	"$(BIN)/python" -c "import cellcache.pipeline.dvc_project.init as i; i.rewrite_checkout()"
	"$(BIN)/python" -m cellcache.pipeline.reference > docs/reference.md

# After upgrading packages in the environment. A build's label, such as +cpu, is not on PyPI.
pins:
	"$(BIN)/pip" freeze --exclude-editable | sed 's/+.*//' > constraints.txt

bench: $(VENV)/dev
	$(INSTALL) --editable ".[bench]"
	for name in $(BENCHMARKS); do echo "== $$name"; "$(BIN)/python" benchmarks/$$name.py || exit; done
