PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed

.PHONY: demo docs scorecard test test-slow lint tensorboard

demo: $(READY)
	$(BIN)/torchalqc run double_integrator
	$(BIN)/torchalqc compare four_lags --steps 2000 --plot runs/four_lags.png
	$(BIN)/python examples/many_copies.py

# Flags go in ARGS, as in: make scorecard ARGS="--rows loops --cases"
scorecard: $(READY)
	OMP_NUM_THREADS=1 PYTHONPATH=benchmarks:examples $(BIN)/python -m scorecard $(ARGS)

test: $(READY)
	$(BIN)/pytest --numprocesses auto

test-slow: $(READY)
	$(BIN)/pytest --numprocesses auto -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy torchalqc

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

tensorboard: $(READY)
	$(BIN)/tensorboard --logdir runs

$(READY): setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement constraints.txt
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev,plot,gym,control,dask,tclab,tables,onnx,docs]"
	touch $@
