# Every target does its own set-up: a virtual environment in .venv, and an editable build.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
PIP := "$(BIN)/python" -m pip install --quiet

CORE_TESTS := tests/test_kernels.py tests/test_gradients.py tests/test_exactness.py \
	tests/test_individual.py tests/test_clusters.py tests/test_update.py

.PHONY: demo test lint sanitize bench install clean

demo: install
	"$(BIN)/magma" demo

# The test processes already fill the cores.
test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 "$(BIN)/pytest" -W error -n auto --maxprocesses 4

lint: $(VENV)/.dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

# -S and -P keep the editable install and the checkout from hiding the instrumented build.
# Python frees little at exit, so leaks are not reported.
sanitize: $(VENV)/.dev
	rm -rf build/sanitized
	$(PIP) --no-build-isolation --no-deps --target build/sanitized . \
		-Csetup-args=-Db_sanitize=address,undefined -Csetup-args=-Db_lundef=false \
		-Csetup-args=-Doptimization=1 -Csetup-args=-Ddebug=true
	PYTHONPATH="build/sanitized:$$("$(BIN)/python" -c 'import site; print(site.getsitepackages()[0])')" \
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
	ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1 \
		"$(BIN)/python" -S -P -m pytest -q --capture=sys $(CORE_TESTS)

bench: $(VENV)/.bench
	"$(BIN)/python" bench/speed.py

install: $(VENV)/.plot
	@"$(BIN)/python" -c "import magma"

$(VENV)/.tools:
	$(PYTHON) -m venv $(VENV)
	$(PIP) --upgrade pip meson-python ninja Cython scipy
	touch $@

# The build tools stay in the environment, so the core rebuilds itself on import after an edit.
$(VENV)/.plot $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.tools pyproject.toml
	@echo "Compiling the core, which takes a minute or two the first time"
	$(PIP) --no-build-isolation --editable ".[$*]"
	touch $@

clean:
	rm -rf build $(VENV) magma-demo.png bench/results
