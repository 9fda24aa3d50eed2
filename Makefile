PYTHON ?= python3
TORCH := default
TORCH_INDEX ?= $(shell sed -n 's/^ARG TORCH_INDEX=//p' Dockerfile)
BIN := .venv/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

$(if $(filter-out default cpu,$(TORCH)),$(error TORCH=$(TORCH): write TORCH=cpu, or leave it out))

.PHONY: run check test lint bytecode browser test-oldest test-testbed proto docs

run: .venv/.base  ## three methods side by side; ARGS="policy=optimal" makes one run with these settings
	@$(if $(ARGS),$(BIN)/mecfl run $(ARGS),$(BIN)/python scripts/first_run.py)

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
	@echo "Installing mecfl and PyTorch into .venv. The first time takes a few minutes."
ifeq ($(TORCH),cpu)
	$(BIN)/python -m pip install --quiet --retries 1 --index-url $(TORCH_INDEX) torch torchvision \
	  || { echo "PyTorch's CPU build could not be fetched. Leave out TORCH=cpu for the default build."; exit 1; }
else
	@echo "On Linux, aarch64 too, PyTorch's default build has CUDA: about 3 GB to download, and 6 GB on disk."
	@echo "For the CPU build, of about 200 MB, press Ctrl-C and run: make run TORCH=cpu"
endif
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[simulation,export,privacy,dev]'
	@touch $@ .venv/.base
