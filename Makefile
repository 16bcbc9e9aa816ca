PYTHON ?= python3
BIN := .venv/bin
# Without npm, the tests against node-opcua skip.
NODE_PLC := $(if $(shell command -v npm),tests/node_plc/node_modules/.installed)

.PHONY: demo test lint bench figures

demo: .venv/.base
	$(BIN)/loopmark demo

# Three workers keep two cores busy while the real-time tests wait. The tests start the command many
# times, and where Python is told to write no bytecode, each start would compile the source anew. BLAS's
# own threads would only spin on cores that the other workers need.
test: .venv/.dev $(NODE_PLC)
	$(BIN)/python -m compileall -q src
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python benchmarks/run.py

figures: .venv/.dev .venv/.plants
	$(BIN)/python benchmarks/figures.py

tests/node_plc/node_modules/.installed: tests/node_plc/package.json
	cd tests/node_plc && npm install --no-package-lock --ignore-scripts --no-audit --no-fund --loglevel=error
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.dev .venv/.bench .venv/.plants: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
