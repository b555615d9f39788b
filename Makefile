PYTHON ?= python3
BIN := .venv/bin
RUNTIME := .venv/.runtime
TOOLS := .venv/.tools
QUICK_TESTS := check_tables conformance domain emulator smki table_5_10 vectors viability
PRINT_DEPENDENCIES := import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")

.PHONY: tour help demo up install install-without-binaries test sweeps drills cluster restore simulate quick lint check-install bench kills histories constraints

# The first target, and so plain `make`. What follows two hashes is a target's line in `make help`.
tour: $(RUNTIME) ## Install, migrate six homes, and link to each timer in Temporal's web UI (plain `make`)
	@$(BIN)/smets1 tour

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z].*## / { printf "make %-26s%s\n", $$1, $$2 }' Makefile

demo: $(RUNTIME) ## Migrate 31 homes, some of which fail, and print how each ended
	$(BIN)/smets1 demo

up: $(RUNTIME) ## Run Temporal, its web UI, the workers and the sandbox, until Ctrl-C
	$(BIN)/smets1 up

install: $(RUNTIME) ## Install into .venv

install-without-binaries: ## Install into the folder INTO, without the packaged Temporal programs
	@test -n "$(INTO)" || { echo "Say where, as in: make install-without-binaries INTO=/opt/smets1" >&2; exit 2; }
	$(PYTHON) -m venv "$(INTO)"
	"$(INTO)/bin/python" -c '$(PRINT_DEPENDENCIES)' | grep -v '^temporal-.*bin' > "$(INTO)/requirements.txt"
	"$(INTO)/bin/pip" install --quiet --disable-pip-version-check -c constraints.txt -r "$(INTO)/requirements.txt"
	"$(INTO)/bin/pip" install --quiet --disable-pip-version-check --no-deps .

test: $(TOOLS) ## Run the tests
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder -m "not drill and not sweep"

sweeps: $(TOOLS) ## Run the tests that try every case of a kind
	$(BIN)/pytest -n 3 -m sweep

drills: $(TOOLS) ## Run the tests that wait in real time on a real server
	$(BIN)/pytest -n 4 -m drill

cluster: ## Migrate homes on a deployment of separate processes, with faults (HOMES, SEED)
restore: ## Back up and restore such a deployment while it migrates (HOMES, SEED)
cluster restore: $(TOOLS)
	$(BIN)/python -m drills $@ --homes $(or $(HOMES),200) $(if $(SEED),--seed $(SEED))

simulate: $(RUNTIME) ## Search for faults that would lose a meter (HOMES, SEED)
	$(BIN)/smets1 simulate --seed $(or $(SEED),1) --homes $(or $(HOMES),1000)

# Without mypy, whose first run alone takes longer than the 30 seconds that this may.
quick: $(TOOLS) ## Run the fastest checks and tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/pytest -q $(QUICK_TESTS:%=tests/test_%.py)

lint: $(TOOLS) ## Run ruff, mypy and import-linter
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Install the last commit outside the checkout, and run the demo there.
check-install: $(TOOLS) ## Install the last commit elsewhere, and run the demo there
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(PYTHON) -m venv "$$scratch/env"; \
	"$$scratch/env/bin/pip" install --quiet -c constraints.txt "git+file://$(CURDIR)"; \
	cd "$$scratch" && env/bin/smets1 demo

bench: $(TOOLS) ## Measure speed and size (BENCH takes options, as in BENCH=--help)
	$(BIN)/python -m benchmarks $(BENCH)

kills: $(RUNTIME) ## Kill the workers 20 times during a migration
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/smets1 rehearse examples/all-groups.toml --server dev --kill-workers 20 --home "$$scratch"

histories: $(TOOLS) ## Record histories and a stored home, for the tests of upgrades
	$(BIN)/python -m tests.record_histories
	$(BIN)/python -m tests.record_patches
	KEEP_HISTORIES=1 $(BIN)/pytest -q -n 4 -m drill
	$(BIN)/python -m tests.record_home

constraints: $(TOOLS) ## Pin the versions that are in .venv
	$(BIN)/pip list --format=freeze --exclude-editable --exclude pip --exclude setuptools > constraints.txt

$(RUNTIME): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("This needs Python 3.11 or later. Try: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	@echo "Installing into .venv, which takes about a minute."
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e .
	@touch $@

$(TOOLS): $(RUNTIME)
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@
