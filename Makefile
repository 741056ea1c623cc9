PYTHON ?= python3
BIN := .venv/bin
SOURCES := base policy link models protos edge device lab cli
P ?= splitwire

.PHONY: demo compose test lint typecheck protos check-protos

demo: .venv/.installed
	$(BIN)/splitwire demo $(ARGS)

COMPOSE ?= docker compose
compose:
	$(COMPOSE) up --build --exit-code-from device

test: .venv/.installed-dev
	$(BIN)/pytest $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow setuptools' package-dir, so it gets the installed layout as a folder of links.
typecheck: .venv/.installed-dev build/layout
	cd build/layout && MYPYPATH=. ../../$(BIN)/mypy --config-file ../../pyproject.toml -p $(P)

protos: .venv/.installed-dev build/layout
	cd build/layout && PATH="$(CURDIR)/$(BIN):$$PATH" python -m grpc_tools.protoc -I. splitwire/protos/edge.proto \
		--python_out=. --grpc_python_out=. --mypy_out=quiet:. --mypy_grpc_out=quiet:.

check-protos: protos
	git diff --exit-code -- 'protos/*_pb2*' || { echo "The generated code was stale. Commit it as it is now."; exit 1; }

build/layout:
	mkdir -p $@/splitwire
	for folder in $(SOURCES); do ln -sfn ../../../$$folder $@/splitwire/$$folder; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@ .venv/.installed
