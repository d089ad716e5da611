PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := $(shell find torch_newton_cg -name '*.[ch]')

.PHONY: demo test lint sanitize

demo: $(VENV)/.examples
	$(BIN)/python examples/train.py --config configs/digits.yaml
	@echo "To see the run: $(BIN)/tensorboard --logdir runs"

test: $(VENV)/.test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The kernels' tests under gcc's address and undefined-behaviour sanitisers, on a copy.
sanitize: $(VENV)/.test
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r torch_newton_cg tests pyproject.toml build/sanitize
	cd build/sanitize && gcc -shared -fPIC -O1 -g -fsanitize=address,undefined -fno-sanitize-recover \
		-I$$($(abspath $(BIN))/python -c "import sysconfig; print(sysconfig.get_path('include'))") \
		$(filter %.c,$(KERNELS)) -lm -o torch_newton_cg/kernels/compiled.abi3.so
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -m pytest --capture sys tests/linear/test_kernels.py tests/batch/test_kernel.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of setup.cfg, as in `make .venv/.benchmarks`.
$(VENV)/.%: setup.cfg setup.py constraints.txt $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	@touch $@
