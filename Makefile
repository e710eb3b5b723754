# Every target does its own set-up: a virtual environment in .venv, and an editable build.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
# pip compiles no bytecode here, so Python must be free to keep that of the few modules in use.
unexport PYTHONDONTWRITEBYTECODE
PIP := "$(BIN)/python" -m pip install --quiet --no-compile

CORE_TESTS := tests/passes tests/kernels tests/fit/test_update.py tests/search/test_adaptive.py \
	tests/effects tests/predict/test_whole_curves.py \
	tests/observations/test_likelihoods.py tests/predict/test_forecast.py \
	tests/several/test_joint_exactness.py

.PHONY: demo test test-all lint sanitize bench docs wheel sdist install clean

demo: install
	"$(BIN)/magma" demo

# The test processes already fill the cores.
test: CHOSEN := -m "not slow"
test test-all: $(VENV)/.core $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 "$(BIN)/pytest" -W error -n auto --maxprocesses 4 --dist loadgroup $(CHOSEN)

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
		"$(BIN)/python" -S -P -m pytest -q --capture=sys -m "not slow" $(CORE_TESTS)

bench: $(VENV)/.core $(VENV)/.bench
	"$(BIN)/python" bench/speed.py

docs: $(VENV)/.core $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 "$(BIN)/mkdocs" build --strict
	@echo "Open build/site/index.html"

# On Linux, auditwheel gives the wheel the oldest manylinux tag that its symbols allow.
wheel: $(VENV)/.packaging
	rm -rf build/wheel
ifeq ($(shell uname -s),Linux)
	"$(BIN)/python" -m build --wheel --outdir build/wheel
	"$(BIN)/auditwheel" repair --wheel-dir dist build/wheel/*.whl
else
	"$(BIN)/python" -m build --wheel --outdir dist
endif

# Meson packs the last commit, without any changes since.
sdist: $(VENV)/.packaging
	"$(BIN)/python" -m build --sdist --outdir dist

install: $(VENV)/.core $(VENV)/.plot
	@"$(BIN)/python" -c "import magma"

$(VENV)/.tools:
	$(PYTHON) -m venv $(VENV)
	$(PIP) --upgrade pip meson-python ninja Cython numpy scipy
	touch $@

$(VENV)/.packaging: $(VENV)/.tools
	$(PIP) build "auditwheel; sys_platform == 'linux'" "patchelf; sys_platform == 'linux'"
	touch $@

# The build tools stay in the environment, so the core rebuilds itself on import after an edit.
$(VENV)/.core: $(VENV)/.tools pyproject.toml
	@echo "Compiling the core, which takes a minute or two the first time"
	$(PIP) --no-build-isolation --no-deps --editable .
	touch $@

# An extra's libraries, apart from the core, so that `make -j2` installs them while it compiles.
$(VENV)/.plot $(VENV)/.dev $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: $(VENV)/.tools pyproject.toml
	"$(BIN)/python" .ci/requirements.py $* > $@.txt
	$(PIP) --requirement $@.txt
	touch $@

clean:
	rm -rf build dist $(VENV) magma-demo.png bench/results
