# Each target sets up the virtual environment that it needs. Paths stay relative, because make
# cannot handle spaces in them.
PYTHON ?= python3
EXAMPLES := .venv-examples/bin/python
BENCH := .venv-bench/bin/python
H100 := .venv-h100/bin/python
NOTEBOOKS := .venv-notebooks/bin/python
DOCS := .venv-docs/bin/python
DEV := .venv-dev/bin/python
# Each worker holds its own JAX and uses several cores, so more than a few gain nothing.
PYTEST := $(DEV) -m pytest -n auto --maxprocesses 4 --dist loadfile

VENVS := venv-examples venv-bench venv-biogeme venv-h100 venv-notebooks venv-docs venv-dev

.PHONY: help demo test test-all lint bench h100 notebooks docs clean $(VENVS)

help:
	@echo 'make demo       fit a probit to real travel data'
	@echo 'make test       run the quick tests'
	@echo 'make test-all   also run the long statistical and installation checks'
	@echo 'make lint       check style, format and types'
	@echo 'make bench      run the benchmarks, or some, as in: make bench ARGS=memory'
	@echo 'make h100       compile for an H100, with no card; needs Linux and Python 3.12 or later'
	@echo 'make notebooks  run the notebooks, and save them with outputs in build/notebooks'
	@echo 'make docs       run the manual and the notebooks, and build the site in build/docs/html'
	@echo 'make clean      remove the virtual environments and what the tools leave behind'
	@echo 'Python 3.11 or later is needed. Choose one as in: make test PYTHON=python3.13'

demo: venv-examples
	@$(EXAMPLES) -m jaxmnp demo

test: venv-dev
	$(PYTEST) -m "not slow"

test-all: venv-dev
	$(PYTEST)

lint: venv-dev
	$(DEV) -m ruff check .
	$(DEV) -m ruff format --check .
	$(DEV) -m mypy

# `device` runs in the user's own Python if it can. That Python has the JAX for the machine's
# accelerator, and the machine may have no network.
ifneq ($(filter-out --cases=%,$(ARGS)),device)
bench: venv-bench venv-biogeme
	BIOGEME_PYTHON=.venv-biogeme/bin/python $(BENCH) -m benchmarks $(ARGS)
else ifeq ($(shell "$(PYTHON)" -c 'import formulaic, jaxmnp' >/dev/null 2>&1 && echo yes),yes)
bench:
	"$(PYTHON)" -m benchmarks $(ARGS)
else
bench: venv-bench
	@echo '$(PYTHON) cannot import jaxmnp, so this uses .venv-bench, whose JAX is for a CPU.' >&2
	@echo 'For an accelerator, name the Python that has its JAX with PYTHON=.' >&2
	$(BENCH) -m benchmarks $(ARGS)
endif

h100: venv-h100
	JAX_PLATFORMS=cpu JAXMNP_CACHE=0 $(H100) -m tools.h100 $(ARGS)

notebooks: venv-notebooks
	$(NOTEBOOKS) -m nbconvert --execute --to notebook --output-dir build/notebooks notebooks/*.ipynb

docs: venv-docs
	$(DOCS) tools/build_docs.py $(ARGS)

clean:
	rm -rf $(VENVS:%=.%) build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -name '.?*' -prune -o -name __pycache__ -prune -exec rm -rf {} +

# An environment is made anew unless its stamp matches the interpreter, this folder and
# pyproject.toml. The stamp is written last, so an interrupted install does not count.
venv-examples: EXTRAS := examples
venv-bench: EXTRAS := bench
venv-biogeme: EXTRAS := biogeme
venv-h100: EXTRAS := h100
venv-notebooks: EXTRAS := notebooks
venv-docs: EXTRAS := docs
venv-dev: EXTRAS := test,lint
$(VENVS): MINOR := 11
$(VENVS): NEEDED_BY := jaxmnp
# JAX's releases that compile with no card do not install on Python 3.11.
venv-h100: MINOR := 12
venv-h100: NEEDED_BY := Compiling for an H100
$(VENVS):
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, $(MINOR)))' 2>/dev/null || { \
	    found=$$("$(PYTHON)" --version 2>&1) || found='not a Python that runs'; \
	    echo "$(NEEDED_BY) needs Python 3.$(MINOR) or later, but $(PYTHON) is $$found." >&2; \
	    echo 'Name another, as in: make $(MAKECMDGOALS) PYTHON=python3.13' >&2; \
	    exit 1; }
	@set -e; \
	stamp=$$("$(PYTHON)" -c 'import sys; print(sys.base_prefix, sys.version)'; \
	    pwd -P; echo $(EXTRAS); cksum < pyproject.toml); \
	if [ "$$stamp" != "$$(cat .$@/stamp 2>/dev/null)" ]; then \
	    echo 'Setting up .$@, which takes a minute or two.' >&2; \
	    rm -f .$@/stamp; \
	    "$(PYTHON)" -m venv --clear .$@; \
	    .$@/bin/python -m pip install --quiet --disable-pip-version-check -e '.[$(EXTRAS)]' >&2; \
	    printf '%s\n' "$$stamp" > .$@/stamp; \
	fi
