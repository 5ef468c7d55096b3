PYTHON ?= python3
VENV ?= .venv
BUNDLE ?= dist/bundle
BASE ?= debian:bookworm-slim
BUILDER ?= buildah build

.PHONY: demo test test-slow test-oldest test-install lint benchmarks bundle image

demo: $(VENV)/installed
	$(VENV)/bin/cipherfill demo

# Tests start hundreds of processes. Where Python may not write bytecode, each would compile the source anew.
test: $(VENV)/installed-test
	$(VENV)/bin/python -m compileall -q api cli core crypto flows report storage tasks
	$(VENV)/bin/pytest -n 2 --dist worksteal

test-slow: $(VENV)/installed-test
	$(VENV)/bin/pytest -n 2 --dist worksteal -m "slow or long"

# Every test, with each dependency at its lower bound.
test-oldest: $(VENV)-oldest/constraints.txt
	$(MAKE) test test-slow VENV=$(VENV)-oldest CONSTRAINTS=$<

$(VENV)-oldest/constraints.txt: pyproject.toml
	mkdir -p $(@D)
	sed -nE '/^(requires|dask) /d; s/.*"([a-z0-9-]+)(\[[a-z]+\])?>=([0-9.]+)[",].*/\1==\3/p' $< > $@

# Follows docs/operating.md from the bundle, and runs the image. The tests say what they need.
test-install: $(VENV)/installed-test | $(BUNDLE)
	BUNDLE=$(BUNDLE) BASE=$(BASE) $(VENV)/bin/pytest -m installing

bundle:
	$(PYTHON) deployments/bundle.py $(BUNDLE)

image: | $(BUNDLE)
	$(BUILDER) --build-arg BASE=$(BASE) --file $(BUNDLE)/Containerfile --tag cipherfill $(BUNDLE)

$(BUNDLE):
	$(MAKE) bundle

# mypy cannot follow the mapping of folders to one package, so it reads an unpacked wheel.
lint: $(VENV)/installed-test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	rm -rf build
	$(VENV)/bin/python -m build --wheel --outdir build/wheel > /dev/null
	$(VENV)/bin/python -m zipfile --extract build/wheel/*.whl build/unpacked
	cp deployments/*.py build/unpacked
	cd build/unpacked && $(abspath $(VENV))/bin/mypy --strict --config-file ../../pyproject.toml -p cipherfill -m bundle -m rehearse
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
	$(VENV)/bin/pip install --quiet --editable '.[$*]' $(addprefix --constraint ,$(CONSTRAINTS))
	touch $@
