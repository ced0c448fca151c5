PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --dist worksteal

# An editable install has no bytecode until Python writes it, and every start would compile afresh.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo live test test-long lint types wheel-check trials benchmark

demo: .venv/installed
	$(BIN)/ampbench demo

live: .venv/installed-live
	$(BIN)/ampbench live

# Three workers keep two cores busy, since the tests of instruments often wait.
test: .venv/installed-dev
	$(PYTEST) -n 3 -m 'not long'

test-long: .venv/installed-dev
	$(PYTEST) -n 2 -m long

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy must see the five folders under their installed name.
types: .venv/installed-dev
	scratch=$$(mktemp -d) && trap 'rm -r "$$scratch"' EXIT && ln -s "$(CURDIR)" "$$scratch/ampbench" && cd "$$scratch" && \
	"$(CURDIR)/$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" --cache-dir "$(CURDIR)/.mypy_cache" \
		--explicit-package-bases $(addprefix ampbench/,bench dsp instruments reports sequences)

wheel-check:
	PYTHON="$(PYTHON)" bash .ci/wheel-check

trials: .venv/installed-dev
	$(BIN)/python tests/speed/receiver_accuracy.py
	$(BIN)/python tests/speed/receiver_trials.py

# The peers are komm and Debian's gnuradio (apt install gnuradio). The product needs neither.
# make benchmark JOB=dvbs2 runs one job of benchmark.py alone.
benchmark: .venv/installed-dev
	$(BIN)/pip install -q --disable-pip-version-check komm
	$(BIN)/python tests/speed/benchmark.py $(JOB)
ifndef JOB
	$(BIN)/python tests/speed/exchanges.py
	$(BIN)/python tests/speed/live.py --updates 500
endif

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --disable-pip-version-check -e .
	touch $@

.venv/installed-live: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --disable-pip-version-check -e '.[live]'
	touch $@ .venv/installed

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --disable-pip-version-check -e '.[dev]'
	touch $@ .venv/installed .venv/installed-live
