PYTHON ?= python3
VENV ?= .venv

.PHONY: demo docs gpu-check test test-slow lint

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet -e '.[test,lint]'
	touch $@

demo: $(VENV)/installed
	$(VENV)/bin/phasecycle demo

docs: $(VENV)/installed
	$(VENV)/bin/pip install --quiet -e '.[docs]'
	$(VENV)/bin/mkdocs build

# It installs nothing, since the machine may have no network. Without $(VENV), it uses the Python that is there.
gpu-check:
	OPENBLAS_NUM_THREADS=1 $(firstword $(wildcard $(VENV)/bin/python) $(PYTHON)) -m benchmarks.gpu_check

test: $(VENV)/installed
	$(VENV)/bin/pytest -n 2 --dist loadfile -m "not slow" $(PYTEST_ARGS)

test-slow: $(VENV)/installed
	$(VENV)/bin/pytest -m slow $(PYTEST_ARGS)

lint: $(VENV)/installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
