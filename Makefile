PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
RUN ?= runs/$(shell $(PYTHON) -c "import time; print(time.strftime('ppo-%Y%m%d-%H%M%S'))")
RUN := $(RUN)
RULES := none headway:eta=0.9 schedule daganzo xuan:alpha=0.8 daganzo-pilachowski bartholdi \
	berrebi blend

.PHONY: run test test-bounds test-browser test-libraries test-lowest test-newest lint docs tables \
	leaderboards bench

run: $(VENV)/train.installed
	$(BIN)/busgym train guangzhou --algo ppo --minutes 3 --out $(RUN)
	$(BIN)/busgym evaluate guangzhou --episodes 500 \
		$(addprefix --policy ,$(RULES) agent:$(RUN) agent:delay)

test: $(VENV)/dev.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-bounds: $(VENV)/dev.installed
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest tests/engine/test_street_properties.py

test-browser: $(VENV)/dev.installed
	$(BIN)/python -m pytest -m browser

test-libraries:
	$(PYTHON) .ci/check_versions.py libraries

test-lowest:
	$(PYTHON) .ci/check_versions.py lowest -n 2 --dist loadfile

test-newest:
	$(PYTHON) .ci/check_versions.py newest -n 2 --dist loadfile

lint: $(VENV)/dev.installed
	$(BIN)/ruff check . .ci
	$(BIN)/ruff format --check . .ci
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/dev.installed
	$(BIN)/mkdocs build --strict

tables: $(VENV)/dev.installed
	$(BIN)/python -m benchmarks.tables

leaderboards: $(VENV)/dev.installed
	$(BIN)/python -m benchmarks.leaderboards

bench: $(VENV)/dev.installed
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.gtfs_import
	$(BIN)/python -m benchmarks.positions_import

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]" torch==2.13.0
	touch $@
