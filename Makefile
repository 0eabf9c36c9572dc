PYTHON ?= python3
BIN := .venv/bin
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: install demo test test-slurm lint

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install -c constraints.txt -e ".[dev]"
	touch $@

demo: .venv/installed
	$(BIN)/python train.py experiment=demo run_dir=$(DEMO)/train
	$(BIN)/python evaluate.py checkpoint=$(DEMO)/train/checkpoints/best.ckpt \
		'baselines=[persistence,dense,rainnet_pretrained,pretrained]' metrics=rainnet run_dir=$(DEMO)

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2

test-slurm: .venv/installed-dev
	scripts/with-slurm $(BIN)/python -m pytest -m slurm

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
