PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test acceptance campaigns bench lint

run: $(VENV)/.run
	$(BIN)/aff run

test: $(VENV)/.test
	$(BIN)/python -m compileall -q aff_onboard simulator aff_ground  # once, not in each process that a test starts
	$(BIN)/pytest -q -n 3 --dist worksteal

# The slow tests; and as a user meets it: the manual's commands in a shell, and the pages in a browser.
acceptance: $(VENV)/.test
	$(BIN)/pytest -q -n 3 --dist worksteal -m '(acceptance or slow) and not campaign'

# The long tests, and the campaigns of docs/figures.md that need no outside data. Each runs even if one before it fails.
FAULTY := --epochs 150 --set random_faults=6
FAR := --set interval_s=10 --set craft.B.position_rtn_m=[0,10000,0]
FIRST_SEED ?= 5000000
campaigns: $(VENV)/.test
	@status=0; run() { echo "$$*"; "$(BIN)/$$@" || status=1; }; \
	run pytest -q -n 2 -m campaign; \
	run aff montecarlo paper --seeds 1000; \
	run aff montecarlo still --seeds 200; \
	run aff montecarlo paper --seeds 40 --epochs 60 --estimator rtg; \
	run aff montecarlo hostile --seeds 10; \
	run aff montecarlo nodding --seeds 3 --epochs 21600 --set formation.signal.line_bias_time_s=600; \
	run aff montecarlo still --seeds 50 --set formation.signal.range_bias_sigma_m=0.01; \
	run aff montecarlo still --seeds 50 --set errors.range_bias_sigma_m=0.01; \
	run aff montecarlo orbiting --seeds 4000 --first-seed $(FIRST_SEED) $(FAULTY); \
	run aff montecarlo nodding --seeds 20000 --first-seed $(FIRST_SEED) $(FAULTY) --stanford docs/stanford.png; \
	run python -m benchmarks.designs 300 10000; \
	run python -m benchmarks.integrity designs 10000 $(FIRST_SEED); \
	run python -m benchmarks.integrity restarts 1000 $(FIRST_SEED); \
	run aff montecarlo two-carriers --seeds 200 --epochs 10; \
	run aff montecarlo gps-pair --seeds 1000 --first-seed $(FIRST_SEED) $(FAULTY); \
	run aff montecarlo gps-pair --seeds 1000 --first-seed $(FIRST_SEED) $(FAULTY) $(FAR); \
	run python -m benchmarks.hardware 20 1000; \
	run python -m benchmarks.aids 20 1000; \
	run python -m benchmarks.long_orbits; \
	run python -m benchmarks.tumble; \
	run python -m benchmarks.goals; \
	exit $$status

bench: $(VENV)/.bench
	$(BIN)/python -m compileall -q aff_onboard simulator aff_ground  # as an installed copy is
	$(BIN)/python -m benchmarks

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.bench $(VENV)/.lint: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$(subst .,,$(@F))]'
	touch $@
