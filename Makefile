PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = build/lowest

.PHONY: demo test check fuzz lowest kernels

demo: $(VENV)/installed-sumo
	$(BIN)/streamsvc demo

# Three workers fill two cores, since many tests wait for a service or a device.
test: $(VENV)/installed-dev
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder

# Once, since each process of the tests would otherwise compile them at the same time.
kernels: $(VENV)/installed-dev
	$(BIN)/python deploy/image/compile_kernels.py

# The property tests on new random inputs, with kernels that check every index.
fuzz: $(VENV)/installed-dev
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=build/checked HYPOTHESIS_PROFILE=fuzz $(BIN)/pytest -m hypothesis

# The main job and the readers, on the lowest versions that pyproject.toml allows.
lowest: $(LOWEST)/installed
	NUMBA_CACHE_DIR=$(CURDIR)/$(LOWEST)/kernels $(LOWEST)/bin/pytest -n 2 --dist loadfile \
		tests/drivers tests/streamsvc/network/test_readers.py tests/release/test_service.py \
		tests/streamsvc/test_live_city.py::test_a_generated_town_live_equals_offline

check: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/installed-%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@

# pip cannot choose the lowest versions. The tools of `dev` are the newest that fit them.
$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --extra all \
		--output-file $(LOWEST)/versions.txt pyproject.toml
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --compile-bytecode \
		--constraint $(LOWEST)/versions.txt -e ".[dev]"
	touch $@
