PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
# A lab needs root. Only the step that starts one gets it; the installation stays yours.
AS_ROOT := $(if $(filter 0,$(shell id -u)),,$(shell command -v sudo))
BPF_SOURCES := $(shell find agent lab runtime switchemu -name '*.bpf.c' -o -name '*.h')

# Every lab starts several daemons, and compiling their imports each time doubles the cost.
unexport PYTHONDONTWRITEBYTECODE
export PYTHON

.PHONY: demo test soak test-compose test-install lint bench clean

demo: .venv/installed .venv/bpf
	$(AS_ROOT) $(BIN)/pecmp demo

test: .venv/installed-dev .venv/bpf .venv/tools
	$(AS_ROOT) env CI=$(CI) $(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

SOAK_SECONDS ?= 1200
SOAK_SEED ?= 1
soak: .venv/installed-dev .venv/bpf
	$(AS_ROOT) env SOAK_SECONDS=$(SOAK_SECONDS) SOAK_SEED=$(SOAK_SEED) \
		$(BIN)/python -m pytest -s tests/integration/test_soak.py

test-compose: .venv/installed-dev .venv/bpf
	$(AS_ROOT) env PYTHON=$(BIN)/python tests/compose/with-docker \
		$(BIN)/python -m pytest -x tests/compose/check_stack.py

test-install:
	$(AS_ROOT) scripts/check-install

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev .venv/bpf .venv/tools
	$(AS_ROOT) $(BIN)/python -m benchmarks --write $(ONLY)

clean:
	$(AS_ROOT) rm -rf .venv build pecmp-reports

$(BIN)/python:
	@scripts/system-packages run
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	@echo "Installing pecmp into .venv"
	$(PIP) install --constraint constraints.txt --editable .
	@touch $@ .venv/bpf

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing pecmp and its development tools into .venv"
	$(PIP) install --constraint constraints.txt --editable '.[dev]'
	@touch $@ .venv/installed .venv/bpf

# Installing builds the BPF programs; this rebuilds them after a change.
.venv/bpf: $(BPF_SOURCES) | .venv/installed
	@[ -z "$$(find $^ -newer $@)" ] || $(PIP) install --no-deps --editable .
	@touch $@

.venv/tools: scripts/system-packages | $(BIN)/python
	scripts/system-packages test
	@touch $@
