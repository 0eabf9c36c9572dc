PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: install demo docs test test-all test-lowest test-slurm lint

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -c constraints.txt -e ".[maps]"
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install -c constraints.txt -e ".[dev]"
	touch $@

demo: .venv/installed
	$(BIN)/python scripts/first_picture.py $(DEMO)-forecast.png
	$(BIN)/python train.py experiment=demo run_dir=$(DEMO)/train
	$(BIN)/python evaluate.py checkpoint=$(DEMO)/train 'baselines=[persistence,dense,pretrained]' \
		metrics=rainnet every=2 run_dir=$(DEMO)

docs: .venv/installed-dev
	$(BIN)/mkdocs build

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 -m 'not slow and not slurm'

test-all: .venv/installed-dev
	$(BIN)/python -m pytest -n 2

# Installs the lowest versions that pyproject.toml allows, and trains, evaluates and predicts.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install $$($(LOWEST)/bin/python scripts/lowest_versions.py) .
	$(LOWEST)/bin/python scripts/smoke_test.py

test-slurm: .venv/installed-dev
	scripts/with-slurm $(BIN)/python -m pytest -m slurm

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
