PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test lint benchmarks

demo: $(VENV)/installed
	$(VENV)/bin/cipherfill demo

# Tests start hundreds of processes. Where Python may not write bytecode, each would compile the source anew.
test: $(VENV)/installed-test
	$(VENV)/bin/python -m compileall -q api cli core crypto flows report storage tasks
	$(VENV)/bin/pytest -n 2 --dist worksteal

# mypy cannot follow the mapping of folders to one package, so it reads an unpacked wheel.
lint: $(VENV)/installed-test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	rm -rf build
	$(VENV)/bin/python -m build --wheel --outdir build/wheel > /dev/null
	$(VENV)/bin/python -m zipfile --extract build/wheel/*.whl build/unpacked
	cp deployments/rehearse.py build/unpacked
	cd build/unpacked && $(abspath $(VENV))/bin/mypy --strict --config-file ../../pyproject.toml -p cipherfill -m rehearse
	rm -rf build

benchmarks: $(VENV)/installed-benchmarks
	$(VENV)/bin/python -m benchmarks

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --upgrade pip

$(VENV)/installed: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable '.[$*]'
	touch $@
