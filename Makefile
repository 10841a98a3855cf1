# Each target makes its own virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: test demo bench lint notebooks wheel-check
.PRECIOUS: $(VENV)/.has-%

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup --no-loadscope-reorder $(ARGS)

demo: $(VENV)/.has-examples
	$(BIN)/python examples/restore.py inpaint

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/step_cost.py
	$(BIN)/python benchmarks/race.py $(if $(APDA_DATA),--data $(APDA_DATA)) $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# ARGS=--inplace saves the outputs.
notebooks: $(VENV)/.has-dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute $(ARGS) examples/*.ipynb

# Install the wheel away from the checkout, and run the README's snippet on it.
wheel-check: $(VENV)/.has-dev
	set -e; python="$(abspath $(BIN))/python"; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$$python -m build --outdir "$$scratch" . > /dev/null; \
	$$python -m pip install -q --no-deps --target "$$scratch" "$$scratch"/*.whl; \
	awk '/^```$$/ && open {exit} open; /^```python/ {open=1}' README.md > "$$scratch/snippet.py"; \
	echo 'import torch_apda; assert torch_apda.__file__.startswith(__file__[:-10])' >> "$$scratch/snippet.py"; \
	cd "$$scratch"; test -f torch_apda/py.typed; $$python "$$scratch/snippet.py"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@
