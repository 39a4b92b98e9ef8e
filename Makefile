# Every target sets up what it needs in a local virtual environment.

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := "$(BIN)/python" -m pip install --quiet
export RETICULATE_PYTHON := $(BIN)/python

.PHONY: demo test test-python test-examples test-r test-current-r current-r test-lowest test-combinations
.PHONY: lint docs bench accuracy vignettes quick-vignettes develop

demo: $(VENV)/.core
	"$(BIN)/python" -m pybjme._compile
	"$(BIN)/pybjme" fit data/questionnaire.csv --factors 3 --out demo-output --overwrite
	"$(BIN)/pybjme" fit data/questionnaire.csv --factors 3 --no-refine --out demo-output/bjme --overwrite

test: test-current-r test-python test-examples test-r

# Once the current R is there, test-current-r has the tests that need R. A few also run here.
test-python: develop
	if tools/current-r has; then chosen="not needs_r or on_every_r"; else chosen="not needs_mirt"; fi; \
	"$(BIN)/python" -m pytest -n 2 --dist loadfile -m "$$chosen"

test-examples: develop
	"$(BIN)/python" -m pytest --doctest-modules pybjme

# The system's R, which on Debian is the oldest that is tested and has no mirt.
test-r: develop
	@if tools/system-packages --has r; then \
		Rscript -e 'testthat::test_local("r_bridge", "check", filter = "^mirt$$", invert = TRUE)'; \
	else \
		echo "Skipped the tests of the R package in r_bridge/: R or its packages are missing."; \
		test -z "$$CI"; \
	fi

# The R package's tests and the Python tests that need R, on a current R with mirt.
test-current-r: current-r $(VENV)/.develop
	@if tools/current-r has; then \
		tools/current-r rpy2 "$(BIN)/python" && \
		tools/current-r run Rscript -e 'testthat::test_local("r_bridge", "check")' && \
		OPENBLAS_NUM_THREADS=1 tools/current-r run "$(BIN)/python" -m pytest -m needs_r; \
	fi

current-r:
	@tools/current-r install

# All pairs of options and many triples, of which `make test` draws a few.
test-combinations: develop
	PYBJME_COMBINATIONS=long "$(BIN)/python" -m pytest -n 2 tests/test_combinations.py $(OPTIONS)

# The Python tests with every dependency at its lowest declared version, which have wheels for
# Python 3.11 and 3.12. Those that need R are skipped, and the studies have other dependencies.
test-lowest: LOWEST ?= .venv-lowest
test-lowest:
	$(PYTHON) -m venv "$(LOWEST)"
	"$(LOWEST)/bin/python" tools/lowest-versions > "$(LOWEST)/constraints.txt"
	"$(LOWEST)/bin/python" -m pip install --quiet --constraint "$(LOWEST)/constraints.txt" \
		--editable ".[dask,files,sklearn]" hypothesis polars pytest
	CI= NUMBA_CACHE_DIR="$(abspath $(LOWEST))/numba" \
		"$(LOWEST)/bin/python" -m pytest --ignore tests/studies $(OPTIONS)

lint: develop
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache
	Rscript r_bridge/check.R

docs: $(VENV)/.docs
	"$(BIN)/sphinx-build" --quiet --fail-on-warning --fresh-env --conf-dir tools/site \
		--doctree-dir build/doctrees . site
	@echo "Open site/index.html in a browser."

bench: develop
	"$(BIN)/python" -m benchmarks.speed $(OPTIONS)
	"$(BIN)/python" -m benchmarks.assessment speed $(filter --write --quick,$(OPTIONS))
	"$(BIN)/python" -m benchmarks.growth $(filter --write,$(OPTIONS))

accuracy: develop
	"$(BIN)/python" -m benchmarks.accuracy $(OPTIONS)
	"$(BIN)/python" -m benchmarks.assessment level power coverage $(filter --write,$(OPTIONS))

vignettes: quick-vignettes
	"$(BIN)/python" vignettes/render.py questionnaire_to_paper bfi_by_gender big_five
	tools/render-r-vignette bjme_mirt_lvmcomp mirt lvmcomp2

quick-vignettes: develop
	tools/system-packages documents
	$(PIP) --group vignettes
	"$(BIN)/python" vignettes/render.py survey_to_report survey_to_regression test_to_linked_form
	tools/render-r-vignette bjme_for_r_users
	tools/render-r-vignette clinic_t_scores

# rpy2 is built against R, and its releases after 3.5 do not load with R older than 4.4.
develop: $(VENV)/.develop
	@tools/system-packages r browser
	@if tools/system-packages --has r && ! "$(BIN)/python" -c "import rpy2" 2>/dev/null; then \
		$(PIP) "rpy2$$(Rscript -e 'if (getRversion() < "4.4") cat("==3.5.17")')" || \
		echo "rpy2 could not be built, so the tests that call R from Python will be skipped."; \
	fi

$(VENV)/.core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"pybjme needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv "$(VENV)"
	$(PIP) "pip>=25.1"
	$(PIP) --editable .
	@touch "$@"

$(VENV)/.docs: $(VENV)/.core
	$(PIP) --group docs
	@touch "$@"

$(VENV)/.develop: $(VENV)/.core
	$(PIP) --editable ".[dask,files,sklearn]" --group test --group lint
	@touch "$@"
