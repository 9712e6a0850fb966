PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark install pins

demo: install
	$(BIN)/unlap demo $(ARGS)

# The browser tests use the system's Chromium, or else Playwright's. With neither, they say so and skip.
test: install
	@{ command -v chromium || command -v chromium-browser || command -v google-chrome; } >/dev/null \
	  || $(BIN)/playwright install chromium || true
	$(BIN)/pytest $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: install
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[benchmark]'
	$(BIN)/python benchmarks/run.py $(ARGS)

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "unlap needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# Resolve the newest versions afresh, and pin them.
pins:
	rm -rf .venv
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	{ echo '# The development environment. `make pins` writes this file.'; \
	  $(BIN)/python -m pip list --format=freeze --exclude unlap --exclude pip --exclude setuptools; } > constraints.txt
