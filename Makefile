PYTHON ?= python3
BIN := .venv/bin
# Each test process and each benchmark worker gets one core.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo test lowest lint docs wheel paper bench pictures

demo: .venv/.package
	$(BIN)/fairminmax train adult --out runs/adult --overwrite

test: .venv/.dev
	$(ONE_THREAD) $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lowest:
	PYTHON=$(PYTHON) bash .ci/lowest

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

wheel: .venv/.dev
	bash .ci/check-install

paper: .venv/.dev
	$(BIN)/python -m recipes.paper.all

bench: .venv/.dev
	$(BIN)/python -m benchmarks.results

pictures: .venv/.dev
	$(BIN)/python -m benchmarks.result_picture
	$(BIN)/python -m benchmarks.dashboard_picture
	$(BIN)/python -m benchmarks.method_picture
	$(BIN)/python -m benchmarks.stream_picture

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev,vision]'
	touch $@ .venv/.package
