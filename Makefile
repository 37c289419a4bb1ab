# Each target sets up what it needs in .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
# Compiling every installed module doubles the set-up, so cache only those that get imported.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs benchmark oldest clean

demo: .venv/demo.stamp
	$(BIN)/convseq demo

# One thread per test process, since there is a process per core.
test: .venv/dev.stamp
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev.stamp
	$(BIN)/sphinx-build --fail-on-warning --quiet docs docs/_build

# DATA is an optional folder with the real recordings that docs/accuracy.md lists.
benchmark: .venv/benchmark.stamp
	$(BIN)/python benchmarks/accuracy.py $(if $(DATA),--data $(DATA))
	$(BIN)/python benchmarks/errors.py
	$(BIN)/python benchmarks/answers.py
	$(if $(DATA),$(BIN)/python benchmarks/survey.py $(DATA) && $(BIN)/python benchmarks/real.py $(DATA) && $(BIN)/python benchmarks/replay.py $(DATA))
	$(BIN)/python benchmarks/limits.py
	$(BIN)/python benchmarks/speed.py $(if $(DATA),--data $(DATA))

# Installs the lower bounds in pyproject.toml together, and runs the demo on them. It is large.
oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) -c "import re; print(*{n + '==' + v for n, v in re.findall(r'\"([a-z0-9]+)[^\">]*>=([0-9.]+)\"', open('pyproject.toml').read().split('dependencies = [')[1].split('benchmark =')[0])}, sep='\n')" > .venv-oldest/oldest.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/oldest.txt ".[all]"
	.venv-oldest/bin/convseq demo --output .venv-oldest/demo

clean:
	rm -rf .venv .venv-oldest build docs/_build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[pynapple,spikeinterface,neo]"
	touch $@

.venv/%.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[all,$*]"
	touch $@
