PYTHON ?= python3
BIN := .venv/bin
RUNTIME := .venv/.runtime
TOOLS := .venv/.tools
QUICK_TESTS := check_tables conformance domain emulator smki table_5_10 vectors viability
PRINT_DEPENDENCIES := import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")

.PHONY: demo up install install-without-binaries test sweeps drills cluster restore simulate quick lint check-install bench kills histories constraints

demo: $(RUNTIME)
	$(BIN)/smets1 demo

up: $(RUNTIME)
	$(BIN)/smets1 up

install: $(RUNTIME)

# Into an environment of its own, with every dependency but the two packages of Temporal's programs.
install-without-binaries:
	@test -n "$(INTO)" || { echo "Say where, as in: make install-without-binaries INTO=/opt/smets1" >&2; exit 2; }
	$(PYTHON) -m venv "$(INTO)"
	"$(INTO)/bin/python" -c '$(PRINT_DEPENDENCIES)' | grep -v '^temporal-.*bin' > "$(INTO)/requirements.txt"
	"$(INTO)/bin/pip" install --quiet --disable-pip-version-check -c constraints.txt -r "$(INTO)/requirements.txt"
	"$(INTO)/bin/pip" install --quiet --disable-pip-version-check --no-deps .

test: $(TOOLS)
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder -m "not drill and not sweep"

sweeps: $(TOOLS)
	$(BIN)/pytest -n 3 -m sweep

drills: $(TOOLS)
	$(BIN)/pytest -n 4 -m drill

cluster restore: $(TOOLS)
	$(BIN)/python -m drills $@ --homes $(or $(HOMES),200) $(if $(SEED),--seed $(SEED))

simulate: $(RUNTIME)
	$(BIN)/smets1 simulate --seed $(or $(SEED),1) --homes $(or $(HOMES),1000)

# Without mypy, whose first run alone takes longer than the 30 seconds that this may.
quick: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/pytest -q $(QUICK_TESTS:%=tests/test_%.py)

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Install the last commit outside the checkout, and run the demo there.
check-install: $(TOOLS)
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(PYTHON) -m venv "$$scratch/env"; \
	"$$scratch/env/bin/pip" install --quiet -c constraints.txt "git+file://$(CURDIR)"; \
	cd "$$scratch" && env/bin/smets1 demo

bench: $(TOOLS)
	$(BIN)/python -m benchmarks $(BENCH)

kills: $(RUNTIME)
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/smets1 rehearse examples/all-groups.toml --server dev --kill-workers 20 --home "$$scratch"

histories: $(TOOLS)
	$(BIN)/python -m tests.record_histories
	KEEP_HISTORIES=1 $(BIN)/pytest -q -n 4 -m drill
	$(BIN)/python -m tests.record_home

constraints: $(TOOLS)
	$(BIN)/pip list --format=freeze --exclude-editable --exclude pip --exclude setuptools > constraints.txt

$(RUNTIME): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("This needs Python 3.11 or later. Try: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e .
	touch $@

$(TOOLS): $(RUNTIME)
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@
