PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -rfEs -n auto --dist worksteal
STUDIES ?= references paper_mfce paper_lais paper_ldt paper_rein intervals cheap_levels selective tsunami by_budget small_budgets levels mesh_limit reduced_models against_active_learning estimate_accuracy random_problems many_outputs questions campaign against_openturns overheads rounds regression $(if $(QUICK),,real_solvers pictures)

.PHONY: demo install test test-slow lint docs studies

demo: $(VENV)/.core
	$(BIN)/mfrare run darcy --budget 25 --seed 0

install:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e '.[dev,docs,studies]'
	touch $(addprefix $(VENV)/.,core dev docs studies)

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy mfrare hierarchies
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

studies: $(VENV)/.studies
	set -e; for script in $(STUDIES); do QUICK=$(QUICK) $(BIN)/python studies/$$script.py; done

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.studies: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
