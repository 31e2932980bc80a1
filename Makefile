PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO ?= demo
TORCH ?= torch==2.13.0
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu

BASE_IMAGE ?= docker.io/library/debian:bookworm-slim
VARIANT ?= cpu
IMAGE ?= qsmprep
BUILDAH := buildah --storage-driver vfs

.PHONY: demo test test-slow lint install weights image image-test

demo: install
	$(BIN)/qsmprep-tools demo $(DEMO)

test: $(VENV)/.test-installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow" $(ARGS)

test-slow: $(VENV)/.test-installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m slow $(ARGS)

lint: $(VENV)/.test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.installed

$(VENV)/.installed: setup.cfg
	@$(PYTHON) -m qsmprep.platforms
	$(PYTHON) -m venv $(VENV)
# On Linux, PyPI's torch is the CUDA build, which is several gigabytes larger.
	if [ "$$(uname)" = Linux ] && ! nvidia-smi -L >/dev/null 2>&1; then \
	  $(BIN)/pip install --quiet --no-deps --retries 0 --timeout 5 --index-url $(TORCH_INDEX) "$(TORCH)" 2>/dev/null || \
	  echo "PyTorch's CPU index cannot be reached, so the ordinary one is used."; \
	fi
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable .
# pip compiles no editable package, and where Python may write no bytecode, every worker would do it again.
	$(BIN)/python -m compileall -q qsmprep
	touch $@

$(VENV)/.test-installed: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@

# Retrains every shipped network from its recipe.
weights: install
	for file in qsmprep/networks/weights/*.safetensors; do \
	  name=$$(basename $$file .safetensors); \
	  $(BIN)/qsmprep-tools train $$name -w training-runs -o training-runs/$$name.safetensors && \
	  cp training-runs/$$name.safetensors qsmprep/networks/weights/ || exit 1; \
	done

image:
	$(BUILDAH) bud --isolation chroot --build-arg BASE_IMAGE=$(BASE_IMAGE) --build-arg VARIANT=$(VARIANT) \
	  $(BUILD_ARGS) -f containers/Dockerfile -t $(IMAGE) .

image-test:
	containers/check.sh $(IMAGE)
