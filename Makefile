PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
# A lab needs root. Only the step that starts one gets it; the installation stays yours.
AS_ROOT := scripts/as-root
BPF_SOURCES := $(shell find agent lab runtime switchemu -name '*.bpf.c' -o -name '*.h')

# Every lab starts several daemons, and compiling their imports each time doubles the cost.
unexport PYTHONDONTWRITEBYTECODE
export PYTHON

.PHONY: demo test test-kernels test-compose test-install test-upgrade test-bare soak deb lint bench clean python

demo: .venv/installed .venv/bpf
	$(AS_ROOT) $(BIN)/pecmp demo

test: .venv/installed-dev .venv/bpf tools-test
	$(AS_ROOT) $(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

# KERNELS="6.1 6.12 newest" is the default.
test-kernels: .venv/installed-dev .venv/bpf tools-test tools-kernels tools-roots
	$(AS_ROOT) env CI=true $(BIN)/python -m pytest tests/kernels/check_*.py $(ARGS)

soak: export SOAK_SECONDS ?= 1200
soak: .venv/installed-dev .venv/bpf
	$(AS_ROOT) $(BIN)/python -m pytest -s tests/integration/test_soak.py
	$(AS_ROOT) $(BIN)/python -m pytest tests/integration/test_rollout.py -k linux_routers

test-compose: .venv/installed-dev .venv/bpf tools-compose tools-roots
	$(AS_ROOT) env PYTHON=$(BIN)/python tests/compose/with-docker \
		$(BIN)/python -m pytest -x tests/compose/check_stack.py $(ARGS)
	$(AS_ROOT) env PYTHON=$(BIN)/python FIREWALL=true tests/compose/with-docker \
		$(BIN)/python -m pytest -x tests/compose/check_containers.py $(ARGS)

test-install:
	$(AS_ROOT) scripts/check-install

test-upgrade: .venv/installed-dev .venv/bpf tools-roots
	$(AS_ROOT) $(BIN)/python -m pytest tests/compatibility/check_upgrade.py $(ARGS)

test-bare: tools-roots
	$(AS_ROOT) $(PYTHON) -m scripts.check_bare $(ARGS)

deb: .venv/installed
	$(BIN)/python -m scripts.build_deb

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev .venv/bpf tools-test
	$(AS_ROOT) $(BIN)/python -m benchmarks --write $(ONLY)

clean:
	$(AS_ROOT) rm -rf --one-file-system .venv build dist pecmp-reports

python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "error: pecmp needs Python 3.11 or later; install one, and name it in PYTHON=" >&2; exit 1; }

tools-%: python
	@$(PYTHON) -m scripts.tools $*

$(BIN)/python: | tools-demo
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
