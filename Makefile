PYTHON ?= python3
BIN := .venv/bin
CUDA := .venv/cuda-compiler

.PHONY: run test test-all docs bench gpu-check

run: .venv/.run
	$(BIN)/jaxdemog sweep

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-all: test
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

# Any warning, such as a broken link or anchor, fails the build.
docs: .venv/.docs
	$(BIN)/sphinx-build -q -E -W -d build/doctrees docs build/manual
	@echo "Open build/manual/index.html"

bench: .venv/.bench
	$(BIN)/python -m benchmarks

gpu-check: .venv/.gpu-check
	PYTHONPATH=$(CUDA) $(BIN)/python -m benchmarks.gpu_check

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.test .venv/.docs .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@

# In a folder of its own: with the plugin on its path, JAX looks for a card at every start.
.venv/.gpu-check: .venv/.run
	$(BIN)/python -m pip install --quiet --upgrade --target $(CUDA) "nvidia-cuda-nvcc==13.*" \
		"jax-cuda13-plugin==$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)')"
	touch $@
