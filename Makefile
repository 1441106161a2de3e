PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Modules are compiled when they are first imported, and the tests' many processes reuse that.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := -m pip install --quiet --no-compile
PYTEST := -m pytest -n auto --maxprocesses 4 --dist worksteal
FLOORS := .venv-floors
CUDA := .venv-cuda

# What another version of JAX, SciPy, a solver or CVXPY could break.
CORE := $(filter-out %/test_streams.py,$(wildcard tests/fast/test_*.py)) \
	tests/fast/device/test_interface.py tests/core/runtime \
	$(patsubst %,tests/cvxpy/test_%.py,coefficients forms) \
	$(addprefix tests/general/,certify/test_failures.py differentiate linalg solvers) \
	$(patsubst %,tests/general/test_%.py,bundle iterative) \
	tests/crossing $(patsubst %,tests/rules/test_%.py,debugging_modes higher_order transformations) \
	tests/functions tests/test_examples.py

# Files from each folder, chosen for what they cover in their time.
QUICK := $(patsubst %,tests/test_%.py,layout short_forms) \
	tests/core/runtime/test_cache.py $(patsubst %,tests/crossing/test_%.py,callbacks settings) \
	$(patsubst %,tests/cvxpy/test_%.py,coefficients independence refusals) \
	tests/fast/test_extremes.py tests/fast/daqp tests/fast/device/test_loop.py \
	$(patsubst %,tests/functions/test_%.py,degree values) \
	$(addprefix tests/general/,certify/test_rays.py differentiate/test_degeneracy.py linalg) \
	$(addprefix tests/general/,prepare/test_far_limits.py solvers/test_options.py test_medium.py) \
	tests/rules/test_gradients.py

.PHONY: demo quick docs test lint pytest test-notebooks families cuda core floors notebooks

# Runs the README's example, which is its first Python block.
demo: $(VENV)/.library
	$(BIN)/python -c "exec(open('README.md', encoding='utf-8').read().split(chr(96) * 3)[1].removeprefix('python'))"

quick: lint
	$(BIN)/python $(PYTEST) $(QUICK)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

test: lint pytest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m "not notebook and not families"

test-notebooks: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m notebook tests/test_documents.py

# Needs families/ in JAX_DQP_DATA, and skips without it.
families: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m families tests/test_families.py

# Compiles for a GPU, which need not be there. NVIDIA's packages exist for Linux only.
cuda:
	$(PYTHON) -m venv $(CUDA)
	$(CUDA)/bin/python $(INSTALL) --requirement .ci/cuda.txt --editable .
	$(CUDA)/bin/python .ci/compile_for_cuda.py

core: $(VENV)/.test
	$(BIN)/python $(PYTEST) $(CORE)

# On exactly the lowest versions that pyproject.toml allows. They need Python 3.11 or 3.12.
# First the wheel, away from the checkout and with no extra, and then the core tests.
# Flax is tested here and not in `core`, because its latest release may not import on the newest JAX.
floors:
	$(PYTHON) -m venv --clear $(FLOORS)
	$(PYTHON) .ci/floors.py > $(FLOORS)/floors.txt
	$(FLOORS)/bin/python $(INSTALL) --constraint $(FLOORS)/floors.txt .
	$(FLOORS)/bin/python -I .ci/check_wheel.py
	$(FLOORS)/bin/python $(INSTALL) --constraint $(FLOORS)/floors.txt ".[test]"
	$(FLOORS)/bin/python $(PYTEST) $(CORE) tests/test_flax.py

# Stores fresh outputs in the notebooks.
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.library: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.test: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".[$*]"
	touch $@ $(VENV)/.library
