PYTHON ?= python3
VENV ?= .venv
PACKAGES = datasets models placement evaluation pipeline
BENCHMARKS ?= $(basename $(notdir $(wildcard benchmarks/*.py)))

export PATH := $(abspath $(VENV))/bin:$(PATH)
export DVC_NO_ANALYTICS = 1
export MLFLOW_DISABLE_TELEMETRY = true

.PHONY: repro test pytest lint types project pins bench

repro: $(VENV)/installed
	git rev-parse 2>/dev/null || dvc config --local core.no_scm true
	dvc repro

# pip compiles on one core, and the packages' own tests too. A few files are for newer Pythons.
$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --no-compile --constraint constraints.txt --editable ".[sample,dev]"
	$(VENV)/bin/python -m compileall -qq -j 0 -x '/tests?/|/testing/' $(VENV)/lib || true
	touch $@

# Tests of real servers spend much of their time waiting, so two cores take more than two jobs.
test: lint
	$(MAKE) --no-print-directory --jobs 2 types pytest

pytest: $(VENV)/installed
	$(VENV)/bin/pytest --numprocesses 3 --dist worksteal

lint: $(VENV)/installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .

# mypy cannot follow the folders' mapping to one package, so it reads them through links.
types: $(VENV)/installed
	mkdir -p .typing/cellcache
	find .typing/cellcache -type l -delete
	ln -s $(addprefix ../../,$(PACKAGES) $(wildcard core/*.py)) .typing/cellcache/
	$(VENV)/bin/mypy

# After adding a parameter or a forecaster. The values in params.yaml are kept.
project: $(VENV)/installed
	$(VENV)/bin/python -c "import cellcache.pipeline.dvc_project.init as i; i.rewrite_checkout()"

# After upgrading packages in the environment. A build's label, such as +cpu, is not on PyPI.
pins:
	$(VENV)/bin/pip freeze --exclude-editable | sed 's/+.*//' > constraints.txt

bench: $(VENV)/installed
	for name in $(BENCHMARKS); do echo "== $$name"; python benchmarks/$$name.py || exit; done
