PYTHON ?= python3
BIN := .venv/bin
SOURCES := base policy link stages payloads models protos edge device lab cli
P ?= splitwire

.PHONY: demo compose light bench test lint typecheck protos check-protos

demo: .venv/.installed
	$(BIN)/splitwire demo $(ARGS)

COMPOSE ?= docker compose
compose:
	$(COMPOSE) up --build --exit-code-from device

# A device for --engine onnx, with every dependency but torch.
light:
	$(PYTHON) -m venv .venv-light
	.venv-light/bin/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		print(*project['dependencies'], *project['optional-dependencies']['onnx'], sep='\n')" \
		| grep -v '^torch' >.venv-light/requirements.txt
	.venv-light/bin/python -m pip install -r .venv-light/requirements.txt
	.venv-light/bin/python -m pip install --no-deps .

# Run it on an idle machine. PHOTOS is a folder of photographs, and TRACES are uplink traces.
bench: export OMP_NUM_THREADS = 1
bench: .venv/.installed-dev
	$(BIN)/python benchmarks/engines.py
	$(BIN)/python benchmarks/overhead.py
ifdef PHOTOS
	$(BIN)/python benchmarks/compression.py "$(PHOTOS)"
	$(BIN)/python benchmarks/headline.py "$(PHOTOS)" $(TRACES)
else
	@echo "For compression and the headline table too: make bench PHOTOS=FOLDER TRACES='FILE...'"
endif

test: .venv/.installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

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
