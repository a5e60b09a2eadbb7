PYTHON ?= python3
OUT ?= results/demo
VENV := .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
LONG_RUN_TESTS := tests/estimators tests/persistence tests/averages tests/risk
PATH_TESTS := tests/tracing tests/terms tests/solver tests/execution tests/slopes

.PHONY: demo test test-slow test-all lint docs pictures benchmark gpu-check gpu-test

demo: $(VENV)/.base
	$(BIN)/jaxpp demo --out $(OUT) --overwrite

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(TESTS)

# A process keeps the programs that it has compiled, which take gigabytes. So the slow tests run in
# three parts, each with new processes.
test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(LONG_RUN_TESTS)
	$(PYTEST) -m slow $(PATH_TESTS)
	$(PYTEST) -m slow $(addprefix --ignore=,$(LONG_RUN_TESTS) $(PATH_TESTS))

test-all: test test-slow

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site

pictures: $(VENV)/.base
	$(BIN)/python docs/draw_pictures.py

benchmark: $(VENV)/.benchmark
	$(BIN)/python experiments/benchmarks/precision.py
	$(BIN)/python experiments/benchmarks/long_run.py
	$(BIN)/python experiments/benchmarks/jump_sizes.py
	$(BIN)/python experiments/benchmarks/risk.py
	$(BIN)/python experiments/benchmarks/run.py
	$(BIN)/python experiments/benchmarks/waiting.py

# This installs nothing if jaxpp is there already, in the active environment or else in $(VENV).
HAS_JAXPP := -P -c "import jaxpp" 2>/dev/null
gpu-test:
	@$(PYTHON) $(HAS_JAXPP) || $(BIN)/python $(HAS_JAXPP) || $(MAKE) $(VENV)/.base
	@python=$(PYTHON); $$python $(HAS_JAXPP) || python=$(BIN)/python; \
	$$python experiments/gpu_test.py $(TASKS)

gpu-check: $(VENV)-gpu/.ready
	$(VENV)-gpu/bin/python experiments/gpu_check.py $(TASKS)

$(VENV)-gpu/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)-gpu
	$(VENV)-gpu/bin/python -m pip install --quiet --editable ".[gpu-check]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
