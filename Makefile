PYTHON ?= python3
BIN := .venv/bin
SOURCES := base policy link stages payloads models protos edge device lab cli
P ?= splitwire

.PHONY: demo compose light bench test lint typecheck protos check-protos check-platforms test-floors docs

# With PHOTOS=FOLDER, both demos calibrate a trained model on your pictures, and run it against plain scripts.
ifdef PHOTOS
ifndef MODEL
MODEL := timm/resnet50.a1_in1k
DRAFT ?= timm/mobilenetv3_large_100.ra_in1k
endif
WEIGHTS ?= default
LINK ?= fixed:mbps=0.2
COUNT ?= 100
endif

demo: .venv/.installed
	$(BIN)/splitwire demo $(if $(PHOTOS),"$(PHOTOS)" --scripts) $(MODEL:%=--model %) $(WEIGHTS:%=--weights %) \
		$(DRAFT:%=--draft %) $(LINK:%=--link %) $(COUNT:%=--count %) $(ARGS)

# Debian 12 has only docker-compose, the older program.
COMPOSE ?= $(shell docker compose version >/dev/null 2>&1 && echo docker compose || command -v docker-compose)
COMPOSE_FILES := docker-compose.yml $(wildcard docker-compose.override.yml) build/compose-cpus.yml
HF_HUB_CACHE ?= $(or $(HF_HOME),$(or $(XDG_CACHE_HOME),$(HOME)/.cache)/huggingface)/hub
compose: build/compose-cpus.yml
	$(if $(COMPOSE),,$(error Docker Compose is not installed. Install Docker's plugin, or Debian's docker-compose))
	@test -d "$(or $(PHOTOS),.)" || { echo "There is no folder $(PHOTOS). Set PHOTOS to a folder of pictures." >&2; exit 1; }
	@$(if $(PHOTOS),echo "The edge calibrates before the device starts. That takes minutes." >&2)
	@mkdir -p "$(HF_HUB_CACHE)" # or Docker would make it, as root
	HF_HUB_CACHE="$(HF_HUB_CACHE)" MODEL="$(MODEL)" WEIGHTS="$(WEIGHTS)" DRAFT="$(DRAFT)" LINK="$(LINK)" COUNT="$(COUNT)" \
		PHOTOS="$(if $(PHOTOS),$$(CDPATH= cd "$(PHOTOS)" && pwd))" \
		$(COMPOSE) $(COMPOSE_FILES:%=-f %) up --build --exit-code-from device

# The device gets 2 ms in each period. Docker's own period of 100 ms would let it run at full speed, and then stall it.
# A period lasts from 1 ms to 1 s, so beyond two CPUs the quota grows instead.
CPUS ?= 0.25
.PHONY: build/compose-cpus.yml
build/compose-cpus.yml:
	@awk -v cpus="$(CPUS)" 'BEGIN { exit !(cpus ~ /^[0-9]*[.]?[0-9]+$$/ && cpus >= 0.002) }' || \
		{ echo "CPUS is a number of at least 0.002, not '$(CPUS)'. For half a CPU, give CPUS=0.5." >&2; exit 1; }
	@mkdir -p build
	@awk 'BEGIN { quota = $(CPUS) > 2 ? 1000 * $(CPUS) : 2000; \
		printf "services: {device: {cpu_quota: %d, cpu_period: %d}}\n", quota, quota / $(CPUS) }' >$@

light:
	$(PYTHON) -m venv .venv-light
	.venv-light/bin/python -m pip install ./light

# Run it on an idle machine. PHOTOS is a folder of photographs, and TRACES are uplink traces.
bench: export OMP_NUM_THREADS = 1
bench: .venv/.installed-dev
	$(BIN)/python benchmarks/engines.py
	$(BIN)/python benchmarks/overhead.py
ifdef PHOTOS
	$(BIN)/python benchmarks/headline.py "$(PHOTOS)" --traces $(TRACES)
else
	@echo "For the table on traces too: make bench PHOTOS=FOLDER TRACES='FILE...'"
endif

# The tests start hundreds of processes. Where Python may not write bytecode, each would compile the source again.
test: .venv/.installed-dev
	$(BIN)/python -m compileall -q $(SOURCES)
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# The site opens from build/site/index.html. Its search needs a server: `.venv/bin/mkdocs serve`.
docs: .venv/.installed-dev
	$(BIN)/python docs/generate.py
	$(BIN)/mkdocs build

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow setuptools' package-dir, so it gets the installed layout as a folder of links.
typecheck: .venv/.installed-dev build/layout
	cd build/layout && MYPYPATH=. ../../$(BIN)/mypy --config-file ../../pyproject.toml -p $(P)

# Generated code refuses a gRPC or protobuf older than its generator, so this one's version sets their floors.
protos: .venv/.installed-dev build/layout build/protoc
	cd build/layout && PATH="$(CURDIR)/$(BIN):$$PATH" ../protoc/bin/python -m grpc_tools.protoc -I. \
		splitwire/protos/edge.proto --python_out=. --grpc_python_out=. --mypy_out=quiet:. --mypy_grpc_out=quiet:.

check-protos: protos
	git diff --exit-code -- 'protos/*_pb2*' || { echo "The generated code was stale. Commit it as it is now."; exit 1; }

# Whether both distributions can be installed from wheels alone. Nothing is installed.
PLATFORMS := aarch64-manylinux_2_31 aarch64-apple-darwin x86_64-pc-windows-msvc
check-platforms: .venv/.installed-dev
	for platform in $(PLATFORMS); do for project in . light; do \
		MACOSX_DEPLOYMENT_TARGET=14.0 $(BIN)/uv pip compile --quiet --only-binary :all: --python-version 3.11 \
			--python-platform $$platform --extra video --extra heic --extra http $$project/pyproject.toml >/dev/null || exit 1; \
		echo "$$project resolves for $$platform"; \
	done; done

# The tests, with the oldest version of every library that pyproject.toml allows.
test-floors: .venv/.installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/floors
	$(BIN)/uv pip install --quiet --python build/floors --resolution lowest-direct --editable '.[onnx,video,heic,http,hf]'
	$(BIN)/uv pip install --quiet --python build/floors cryptography hypothesis pytest pytest-timeout pytest-xdist
	build/floors/bin/pytest --numprocesses 2 --dist loadfile $(or $(ARGS),tests/unit tests/integration)

build/layout:
	mkdir -p $@/splitwire
	for folder in $(SOURCES); do ln -sfn ../../../$$folder $@/splitwire/$$folder; done

build/protoc:
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet grpcio-tools==1.71.0

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Without a GPU, PyTorch's index of CPU builds saves 5 GB. If it fails or is set empty, torch comes from pip's own.
# The blanks hide pip's other sources, which could give a torch and a torchvision that were not built for each other.
TORCH_INDEX_URL ?= $(if $(shell command -v nvidia-smi),,https://download.pytorch.org/whl/cpu)
.venv/.torch: | $(BIN)/python
	$(if $(TORCH_INDEX_URL),PIP_EXTRA_INDEX_URL=" " PIP_FIND_LINKS=" " \
		$(BIN)/python -m pip install --retries 1 --index-url "$(TORCH_INDEX_URL)" torch torchvision || \
		echo "torch could not be had from $(TORCH_INDEX_URL). It will come from pip's own index.")
	touch $@

.venv/.installed: pyproject.toml | .venv/.torch
	$(BIN)/python -m pip install --editable '.[hf]'
	touch $@

.venv/.installed-dev: pyproject.toml | .venv/.torch
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@ .venv/.installed
