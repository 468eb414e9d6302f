RECIPE ?= auto
EFFORT ?= 1
SEED ?= 0
PYTHON ?= python3
VENV ?= .venv

BIN := $(VENV)/bin
export TF_CPP_MIN_LOG_LEVEL ?= 3
export TF_FORCE_GPU_ALLOW_GROWTH ?= true

# A run folder is named after all that decides its result, so a finished one is never stale.
CODE := $(shell cat $(sort $(wildcard fbsnns/*.py fbsnns/*/*.py)) | cksum | cut -d' ' -f1)
RUNS := runs/$(RECIPE)-effort$(EFFORT)-seed$(SEED)-code$(CODE)
PAPER := $(addprefix $(RUNS:runs/$(RECIPE)-%=runs/paper-%)/,bsb hjb allen-cahn)
PYTEST := -n 2 --dist worksteal
FIGURES := fig1 fig2 fig3 fig4 fig5
SUITES := bench generality honesty allowances contracts speed warm bench-paper bench-evaluate
SUITES += comparison rivals effort scaling scaling-dates ablation

.DEFAULT_GOAL := help
.PHONY: help figures $(FIGURES) gallery history test test-slow lint $(SUITES) package-check test-oldest
.PRECIOUS: $(RUNS)/%/summary.json
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z].*## /{printf "  %-14s %s\n", $$1, $$2}' Makefile
	@echo "The figures take RECIPE=auto|paper, EFFORT=1 and SEED=0."
	@echo "The benchmarks take ONLY, SEEDS, COMMIT, NETWORKS and AGAIN=1: see docs/benchmarks.md."

figures: $(FIGURES) ## Train, and draw the paper's five figures into figures/
fig1: $(RUNS)/bsb/summary.json ## bsb: learned and exact Y on five paths
fig2: $(RUNS)/bsb/summary.json ## bsb: the relative error on 100 paths
fig3: $(RUNS)/hjb/summary.json ## hjb: learned and exact Y on one path
fig4: $(RUNS)/hjb/summary.json ## hjb: the relative error on that path
fig5: $(RUNS)/allen-cahn/summary.json ## allen-cahn: learned Y on five paths

$(FIGURES): | $(VENV)/.run
	$(BIN)/python -m paper_figures.$@ $(<D) figures

gallery: $(addprefix $(RUNS)/,$(addsuffix /summary.json,phoenix pendulum committor)) ## Draw the README's three small pictures into figures/
	$(BIN)/python -m paper_figures.gallery $(RUNS) figures

history: ## Plot Y0's error by step for the paper's recipe, and thin its histories, into figures/
	$(MAKE) RECIPE=paper $(PAPER:%=%/summary.json)
	$(BIN)/python -m benchmarks.paper_history $(PAPER) figures

# Status 3 is a run that finished but is too short to trust. Its figure says so.
$(RUNS)/%/summary.json: | $(VENV)/.run
	$(BIN)/python -m fbsnns solve $* --out $(@D) --recipe $(RECIPE) --effort $(EFFORT) \
		--seed $(SEED) $(if $(filter paper-allen-cahn,$(RECIPE)-$*),--time-steps 15) || [ $$? = 3 ]

test: lint ## Run ruff, mypy and the quick tests
	$(BIN)/python -m pytest $(PYTEST) -m "not slow"

test-slow: $(VENV)/.test ## Run the tests that solve whole problems, and the examples
	$(BIN)/python -m pytest $(PYTEST) -m slow

lint: $(VENV)/.test ## Run ruff and mypy alone
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy fbsnns paper_figures benchmarks

bench: ## Solve the catalogue on SEEDS="0 1 2"; ONLY="bsb hjb" picks problems
generality: ## Solve problems unlike the catalogue, with the same defaults
honesty: ## Test the bounds on 380 random problems; SEED=1 draws others
allowances: ## Take away each of the check's allowances in turn, on 60 of those
contracts: ## Solve contracts with dates, tables and walls, on SEEDS
speed: ## Time solves beside an earlier commit's, COMMIT=a93604e, on SEEDS
warm: ## Time a warm start after the market has moved, beside a cold solve
bench-paper: ## Time the paper's recipe, and give its early errors
bench-evaluate: ## Time `fbsnns evaluate` on up to a million rows
comparison: ## Plot error against time for auto, paper, Deep BSDE and Deep 2BSDE
rivals: $(VENV)/.bench ## Solve beside other methods; ONLY=stopping, control or dated picks one kind
effort: ## Solve at a twentieth of the default effort, and at four times it
scaling: ## Solve bsb-uneven at d = 10 to 10,000
scaling-dates: ## Solve discrete-barrier on 12 to 1,250 dates
ablation: ## Take away each ingredient of auto in turn
honesty allowances: SEEDS = $(SEED)
speed: COMMIT ?= a93604e

$(SUITES): $(VENV)/.run
	$(BIN)/python -m benchmarks $@ $(ONLY) $(if $(SEEDS),--seeds $(SEEDS)) $(if $(AGAIN),--again) \
		$(if $(COMMIT),--commit $(COMMIT)) $(if $(NETWORKS),--networks $(NETWORKS))

package-check: ## Install a wheel and the git HEAD in new environments, and use each
	PYTHON=$(PYTHON) sh tests/package_check.sh

test-oldest: ## Run pytest on the oldest versions in requirements.txt
	$(PYTHON) -m venv build/oldest
	sed 's/>=\(.*\)/==\1.*/' requirements.txt > build/oldest/pins.txt
	build/oldest/bin/pip install --quiet -c build/oldest/pins.txt -e '.[test]'
	build/oldest/bin/python -m pytest $(PYTEST)

$(VENV)/.run: requirements.txt setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.bench: $(VENV)/.run
	$(BIN)/python -m pip install --quiet -e '.[bench]'
	touch $@

$(VENV)/.test: $(VENV)/.run
	$(BIN)/python -m pip install --quiet -e '.[test]'
	touch $@
