# Every target makes what it needs: a virtual environment in .venv, and programs in .tools.

PYTHON ?= python3
BIN := .venv/bin

.PHONY: run demo test test-console test-lowest test-integration test-deploy lint format bench chaos upgrade fuzz clean

run: .venv/run.ready  ## Start the bridge; ARGS="--config FILE" passes options
	$(BIN)/envbridge run $(ARGS)

demo: .venv/run.ready  ## Start the bridge with simulated stations, and print what arrives on MQTT
	$(BIN)/envbridge demo $(ARGS)

test: .venv/dev.ready
	scripts/programs mosquitto redis-server mbpoll chromium
	$(BIN)/pytest -n 4 --dist loadfile -m "not deploy and not integration and not console" $(ARGS)

test-console: .venv/dev.ready  ## The console, in Chromium
	scripts/programs mosquitto chromium
	$(BIN)/pytest -n 2 --dist loadfile -m console tests/console $(ARGS)

test-lowest: .venv/dev.ready  ## The protocol tests, with every dependency at the lowest version allowed
	scripts/programs mosquitto redis-server mbpoll
	PATH="$(CURDIR)/$(BIN):$$PATH" PYTHON=$(BIN)/python scripts/lowest .venv/lowest
	.venv/lowest/bin/pytest -n 4 --dist loadfile -m "not deploy and not integration" \
		tests/hj212 tests/szy206 tests/sl651 tests/modbus tests/protocols tests/net tests/outputs/test_sql.py $(ARGS)

test-integration: .venv/dev.ready  ## Real databases, generated API clients, and other slow tests
	scripts/programs mosquitto redis-server mbpoll postgres mariadbd victoria-metrics npm
	$(BIN)/pytest -n 2 --dist loadfile -m integration $(ARGS)

test-deploy: .venv/dev.ready
	scripts/programs mosquitto redis-server
	scripts/deploy-tools
	$(BIN)/pytest -m deploy $(ARGS)

lint: .venv/dev.ready
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/dev.ready
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

bench: .venv/dev.ready .tools/node-red  ## ARGS names the figures; by default all
	scripts/programs mosquitto redis-server postgres
	$(BIN)/python -m bench $(ARGS)

chaos: .venv/dev.ready  ## ARGS="--faults 20 --seed 7"
	scripts/programs mosquitto redis-server
	$(BIN)/python -m chaos $(ARGS)

upgrade: .venv/dev.ready  ## From the last release, under load; ARGS="--stores sqlite"
	scripts/programs mosquitto redis-server
	$(BIN)/python -m chaos.upgrade $(ARGS)

fuzz: .venv/dev.ready  ## ARGS="--seconds 60 hj212"
	$(BIN)/python -m pip install --quiet atheris
	$(BIN)/python -m fuzz $(ARGS)

clean:
	rm -rf .venv .tools dist .hypothesis .*_cache

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "envbridge needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/run.ready: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/dev.ready: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ .venv/run.ready

.tools/node-red:
	scripts/programs npm
	PATH="$$PATH:$(CURDIR)/.tools/npm/bin" npm install --silent --no-package-lock --prefix $@ node-red@4 || { rm -rf $@; exit 1; }
