# Builds tools/venv, with the project installed in place.
PYTHON ?= python3
PIP = venv/bin/python -m pip install --disable-pip-version-check

.PHONY: all dev extras clean
all: venv/.base
dev: venv/.dev
extras: venv/.extras

venv/.base: ../setup.py
	$(PYTHON) -m venv venv
	$(PIP) --editable ..
	touch $@

venv/.dev: venv/.base
	$(PIP) --editable '..[dev]'
	touch $@

venv/.extras: venv/.base
	$(PIP) --editable '..[pesq,dnsmos]'
	touch $@

clean:
	rm -rf venv
