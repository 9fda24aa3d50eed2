PYTHON ?= python3
BIN := .venv/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

.PHONY: run check test lint bytecode browser test-oldest test-testbed proto docs

run: .venv/.base  ## the demo; ARGS="policy=optimal" passes settings
	@$(BIN)/mecfl run $(ARGS)

check: lint bytecode  ## the linters and the quick tests
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

test: lint bytecode browser
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p .venv/src && ln -sfn ../.. .venv/src/mecfl  # mypy needs a folder of the package's name
	cd .venv/src && ../bin/mypy --config-file mecfl/pyproject.toml $(patsubst %,-p mecfl.%,common client server testbed)

bytecode: .venv/.dev  # or, where Python may not write it, each process of a test compiles mecfl anew
	$(BIN)/python -m compileall -q client common server testbed

browser:  # the report is tested in a real one
	@command -v chromedriver >/dev/null || { command -v apt-get >/dev/null \
	  && $(SUDO) apt-get update -qq && $(SUDO) apt-get install -y -qq chromium chromium-driver; } \
	  || { echo "The tests need Chromium and chromedriver on PATH."; exit 1; }

test-oldest: browser | $(BIN)/python  ## with the lowest versions that pyproject.toml allows
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --seed --python $(BIN)/python .venv/oldest
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv/oldest --resolution lowest-direct -e '.[simulation,export,privacy,dev]'
	.venv/oldest/bin/pytest -n 2 --dist worksteal $(ARGS)

test-testbed:  ## needs Docker with Compose
	$(PYTHON) tests/compose_check.py

docs: .venv/.dev  ## writes docs/reference/ from the code, and builds the manual into site/
	$(BIN)/python scripts/reference.py
	$(BIN)/mkdocs build --quiet

proto: .venv/.dev
	mkdir -p .venv/src && ln -sfn ../.. .venv/src/mecfl
	cd .venv/src && ../bin/python -m grpc_tools.protoc -I. --python_out=. --pyi_out=. --grpc_python_out=. mecfl/common/_protocol/offload.proto

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	@echo "Installing mecfl and PyTorch into .venv; the first time takes a few minutes."
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[simulation,export,privacy,dev]'
	@touch $@ .venv/.base
