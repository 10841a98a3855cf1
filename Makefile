# Each target makes its own virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin

CPP := $(wildcard csrc/*.?pp csrc/kernels/*.hpp)

.PHONY: test test-slow test-gpu gpu-counts test-lowest demo bench lint docs notebooks wheel-check sanitize
.PRECIOUS: $(VENV)/.has-%

PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup --no-loadscope-reorder

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow $(ARGS)
	$(PYTEST) tests/gpu $(ARGS)

# On a GPU if there is one, and else in Triton's interpreter.
test-gpu: $(VENV)/.has-test
	$(PYTEST) tests/gpu $(ARGS)

gpu-counts: $(VENV)/.has-test
	PYTHONPATH=tests $(BIN)/python tests/gpu/counts.py

# The least versions that pyproject.toml allows. The kernels are the ones built in the checkout.
LOWEST := $(VENV)/lowest
CORE_TESTS := tests/penalties/test_penalties.py tests/prox/test_bases.py tests/optim/test_format.py \
	tests/optim/test_pytorch_modes.py tests/penalties/test_loss_terms.py \
	tests/kernels/test_transparency.py

test-lowest: $(VENV)/.has-test $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest -q -n 2 $(CORE_TESTS) $(ARGS)
	if $(LOWEST)/bin/python -c "import triton"; then PYTHONPATH=.:tests $(LOWEST)/bin/python \
		tests/gpu/offline_compiler.py sm_75 TV "network:minibatch step"; fi

$(LOWEST)/.installed: .ci/lowest.txt
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python -m pip install --no-compile -r $<
	touch $@

demo: $(VENV)/.has-examples
	$(BIN)/python examples/restore.py inpaint

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/step_cost.py --device $(DEVICE)
	$(BIN)/python benchmarks/first_answer.py
	$(BIN)/python benchmarks/race.py --device $(DEVICE) $(if $(APDA_DATA),--data $(APDA_DATA)) $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP)

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs -d build/site/doctrees . site

# ARGS=--inplace saves the outputs.
notebooks: $(VENV)/.has-dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute $(ARGS) examples/*.ipynb

wheel-check: $(VENV)/.has-dev
	.ci/wheel-check "$(abspath $(BIN))/python"

sanitize: $(VENV)/.has-dev
	.ci/sanitize "$(abspath $(BIN))/python"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A build that fails must not leave the old kernels in use.
$(VENV)/.has-%: pyproject.toml setup.py $(CPP) | $(BIN)/python
	rm -f torch_apda/_kernels/cpp/_compiled.*
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@
