# Builds tools/venv, with the project installed in place.
PYTHON ?= python3
# Which build of torch: cpu, cu126, cu130, ... By default, PyPI's. See docs/cluster.md.
TORCH ?=
TORCH_INDEX ?= $(if $(TORCH),https://download.pytorch.org/whl/$(TORCH))
PIP = venv/bin/python -m pip install --disable-pip-version-check
# Names the chosen index, so that choosing another one replaces torch.
TORCH_STAMP = $(if $(TORCH_INDEX),venv/.torch-$(firstword $(shell echo '$(TORCH_INDEX)' | cksum)))

.PHONY: all dev extras clean
all: venv/.base
dev: venv/.dev
extras: venv/.extras

venv/bin/python:
	$(PYTHON) -m venv venv

# torchaudio imports only beside a torch of the same build.
# The pip that comes with Python 3.10 and 3.11 refuses the metadata of PyTorch's index.
venv/.torch-%: | venv/bin/python
	$(PIP) --upgrade pip
	rm -f venv/.torch-*
	venv/bin/python -m pip uninstall --yes --quiet torch torchaudio
	$(PIP) --index-url '$(TORCH_INDEX)' 'torch>=2.11' 'torchaudio>=2.11'
	touch $@

# A recipe that is copied out of the checkout finds this environment by its .python.
venv/.base: ../setup.py $(TORCH_STAMP) | venv/bin/python
	$(PIP) --editable ..
	for script in $(wildcard ../egs/*/path.sh); do echo "$$PWD/venv/bin/python" >"$${script%/*}/.python"; done
	touch $@

venv/.dev: venv/.base
	$(PIP) --editable '..[dev]'
	touch $@

venv/.extras: venv/.base
	$(PIP) --editable '..[asr,pesq,dnsmos]'
	touch $@

clean:
	rm -rf venv
