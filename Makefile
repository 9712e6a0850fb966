PYTHON ?= python3
BIN := .venv/bin
# The build would compile the kernels with the newest numba. `unlap compile` does it with the installed one.
export UNLAP_COMPILE := 0
LOWEST := .venv/lowest
# All cores, with each file in one process and the files in their own order. ARGS='-n 0' runs one process.
PARALLEL := -n logical --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-files test-installs test-deploy test-lowest test-windows lint docs docs-renew docs-pictures benchmark install tools pins

demo: .venv/runnable
	$(BIN)/unlap demo $(ARGS)

# The browser tests use the system's Chromium, or else Playwright's. With neither, they say so and skip.
test: install
	@{ command -v chromium || command -v chromium-browser || command -v google-chrome; } >/dev/null \
	  || $(BIN)/playwright install chromium || true
	$(BIN)/pytest $(PARALLEL) $(ARGS)

# The public measured files that some tests read.
test-files:
	$(PYTHON) tests/public_files.py

# A wheel and a git URL, on Python 3.11 and 3.13, outside the checkout. The git URL sees only what is committed.
test-installs: install
	$(BIN)/pytest tests/installs.py $(ARGS)

# The commands of deploy/ as their own users, in a clean and read-only root folder. It needs root.
test-deploy: install tools
	$(BIN)/pytest tests/deploy/unprivileged.py $(ARGS)

# Every dependency at the bound that pyproject.toml gives it, in an environment of its own.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -oE '"[a-z-]+(\[[a-z]+\])?>=[0-9.]+' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/pins.txt --editable '.[dev]'
	PATH="$$PATH:$(CURDIR)/.venv/tools/bin" $(LOWEST)/bin/pytest $(PARALLEL) $(ARGS)

# The commands on a Windows Python under Wine, which is set up in .venv/wine on the first run.
test-windows: install
	PYTHONPATH=tests $(BIN)/python tests/windows/wine.py $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site that works offline. Any warning, such as a broken link or anchor, fails the build.
docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/manual $(ARGS)
	@echo "Open $(CURDIR)/build/manual/index.html"

# The pages that are made from the code: the command and API references, and the tutorials' output.
docs-renew: install
	$(BIN)/python docs/references.py
	$(BIN)/python tests/tutorials.py

# The same for the pictures of the theory, the isobars guide and the tutorials. It needs Chromium.
docs-pictures: install test-files
	$(BIN)/python docs/pictures/draw_theory.py
	$(BIN)/python docs/pictures/draw_decoding.py
	$(BIN)/python docs/pictures/draw_isobars.py
	$(BIN)/python tests/tutorials.py --pictures

benchmark: install
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[benchmark]'
	$(BIN)/python benchmarks/run.py $(ARGS)

install: .venv/installed

define INSTALL
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "unlap needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	@echo 'Installing unlap and its dependencies into .venv, which takes a minute or two.'
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable $(1)
	$(BIN)/unlap compile
	touch .venv/runnable $@
endef

# Only what unlap needs to run.
.venv/runnable: pyproject.toml constraints.txt
	$(call INSTALL,.)

# The same, with the development tools.
.venv/installed: pyproject.toml constraints.txt
	$(call INSTALL,'.[dev]')

# The verifiers of deploy/, and Python 3.13 if there is none. Tests look for them here and on the PATH.
tools: .venv/tools/installed

.venv/tools/installed: | .venv/installed
	micromamba create --quiet --yes --prefix $(CURDIR)/.venv/tools --override-channels --channel conda-forge \
	  'docker-compose=5' 'kustomize=5' $$(command -v npm >/dev/null || echo nodejs) \
	  $$(PYENV_VERSION=3.13 python3.13 -c '' 2>/dev/null || echo python=3.13)
	PATH="$$PATH:$(CURDIR)/.venv/tools/bin" npm install --silent --global --prefix .venv/tools dockerfile-utils@0.16.3
	touch $@

# Resolve the newest versions afresh, and pin them.
pins:
	rm -rf .venv
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	{ echo '# The development environment. `make pins` writes this file.'; \
	  $(BIN)/python -m pip list --format=freeze --exclude unlap --exclude pip --exclude setuptools; } > constraints.txt
