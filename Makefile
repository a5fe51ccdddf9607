# Each target sets up what it needs in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/installed
	$(BIN)/lqglink run pendulum

# ALL=1 adds the slow tests. Those often wait, so they get one more worker.
test: .venv/installed-dev$(EXTRAS)
	$(BIN)/pytest --dist worksteal $(if $(ALL),--numprocesses 4,--numprocesses 3 -m 'not slow')

lint: .venv/installed-dev$(EXTRAS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	.ci/cppcheck $(BIN)/lqglink

# ONLY picks some, as in: make bench ONLY="simulation lockstep"
bench: .venv/installed
	$(BIN)/python benchmarks/run.py $(ONLY)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "lqglink needs Python 3.11 or later; try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing lqglink and its libraries in .venv. This takes a minute."
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

# EXTRAS adds optional parts, whose tests skip otherwise: make test EXTRAS=,mujoco,mosek
.venv/installed-dev$(EXTRAS): pyproject.toml | $(BIN)/pip
	@echo "Installing lqglink and its test tools in .venv. This takes a minute or two."
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev$(EXTRAS)]'
	@touch $@ .venv/installed
