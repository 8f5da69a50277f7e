# `make demo` and `make test` set up a new machine by themselves.
PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin

# What Qt and OpenGL need on Debian and Ubuntu, with a virtual screen for the tests.
PACKAGES := xvfb xauth libgl1 libgl1-mesa-dri libglx-mesa0 libegl1 libdbus-1-3 libfontconfig1 \
	fonts-dejavu-core libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0 \
	libxcb-keysyms1 libxcb-randr0 libxcb-render-util0 libxcb-xinerama0 libxcb-shape0
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
SCREEN := $(if $(filter Linux,$(shell uname)),xvfb-run -a -s "-screen 0 1366x768x24")

.PHONY: demo test test-oldest test-newest lint docs system

demo: system .venv/installed
	$(BIN)/cslsm demo

test: system lint docs
	$(SCREEN) $(BIN)/pytest -n 2

# The same tests, with every dependency at the lower bound that pyproject.toml gives it.
test-oldest: system
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z0-9-]*\).*>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/bounds.txt --editable ".[dev]"
	$(SCREEN) .venv-oldest/bin/pytest -n 2

# The same tests, on a recent Python, with the newest release of every dependency.
# PYENV_VERSION lets pyenv's shim find that Python, and means nothing without pyenv.
test-newest: system
	PYENV_VERSION=$(NEWEST_PYTHON:python%=%) $(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[dev]"
	$(SCREEN) .venv-newest/bin/pytest -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/mkdocs build --strict

system:
	@if command -v apt-get >/dev/null && ! dpkg -s $(PACKAGES) >/dev/null 2>&1; then \
		echo "Installing the system libraries that napari needs"; \
		$(SUDO) apt-get update -qq && \
		$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $(PACKAGES); \
	fi

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --upgrade pip
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
