# Each target makes the virtual environments that it needs.
PYTHON ?= python3
TORCH ?= torch==2.13.0
INSTALL = -m pip install --quiet --no-compile --disable-pip-version-check
# Tests run in parallel processes, so each takes one thread.
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv/bin/python -m pytest -q -n auto --maxprocesses 8
SPHINX = .venv/bin/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site
# Modules are compiled when first imported, which must happen only once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check test test-quick test-slow lint docs clean

demo: .venv/has-compare
	.venv/bin/sb3-lifelong compare deep-sea-treasure-v0 --horizon 25 --episodes 600 --seeds 3 \
		--algorithms LifelongLSVI UCBlvd UCBlvdGPI DQN --out runs/demo

# qpth needs NumPy 1.x, which Python 3.13 and later do not have.
HAS_NUMPY1 := $(shell $(PYTHON) -c "import sys; print('yes' * (sys.version_info < (3, 13)))")

check: lint
	$(PYTEST) -m "not numpy1 and not slow" tests/paper tests/agent/test_contract.py

# The package is installed into one environment at a time, since both builds write to the same folder.
test:
	$(MAKE) -j2 .venv/has-dev $(if $(HAS_NUMPY1),.venv-numpy1/has-torch)
	$(MAKE) -j4 lint test-numpy1 site test-quick

test-quick: .venv/has-dev
	$(PYTEST) --dist worksteal -m "not numpy1 and not slow"

test-slow: .venv/has-dev
	$(PYTEST) --dist worksteal -m "not numpy1 and slow"

lint: .venv/has-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv/has-docs
	$(SPHINX)

.PHONY: site test-numpy1
site: .venv/has-dev
	$(SPHINX)

ifeq ($(HAS_NUMPY1),yes)
test-numpy1: .venv-numpy1/has-qpth
	.venv-numpy1/bin/python -m pytest -q -m numpy1 tests/paper tests/storage/test_saved_models.py
else
test-numpy1:
	@echo 'Skipping the tests of solver="qpth" and of loading under NumPy 1.x: they need Python 3.12 or earlier.'
endif

clean:
	rm -rf .venv .venv-numpy1

.venv/has-torch .venv-numpy1/has-torch:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(INSTALL) "$(TORCH)"
	touch $@

.venv/has-compare .venv/has-dev .venv/has-docs: .venv/has-%: .venv/has-torch setup.cfg
	.venv/bin/python $(INSTALL) -e ".[$*]" "numpy>=2"
	touch $@

.venv-numpy1/has-qpth: .venv-numpy1/has-torch setup.cfg
	.venv-numpy1/bin/python $(INSTALL) -e ".[qpth,test]"
	touch $@
