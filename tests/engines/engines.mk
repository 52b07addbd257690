ENGINES_SAMPLE := build/engines
export ENGINES_SAMPLE
# NautilusTrader needs Python 3.12 after its version 1.221, so its newest version is tested only where this runs.
NEWER_PYTHON ?= python3.12
ENGINES := hftbacktest nautilus $(shell $(NEWER_PYTHON) -c "print('nautilus-newest')" 2>/dev/null)

.PHONY: test-engines

# The sample is made in hftbacktest's environment, which has Polars. NautilusTrader's shows that Trader needs none.
test-engines: $(ENGINES:%=.venv-%/ready)
	rm -rf $(ENGINES_SAMPLE)
	.venv-hftbacktest/bin/python -m tests.engines.sample $(ENGINES_SAMPLE)
	.venv-hftbacktest/bin/pytest --confcutdir tests/engines tests/engines/test_hftbacktest.py
	.venv-nautilus/bin/pytest --confcutdir tests/engines tests/engines/test_nautilus.py
ifneq (,$(findstring newest,$(ENGINES)))
	.venv-nautilus-newest/bin/pytest --confcutdir tests/engines tests/engines/test_nautilus.py
else
	@echo "The newest NautilusTrader was not tested. Set NEWER_PYTHON to a Python of 3.12 or later."
endif

# Each list is complete. It leaves out torch, and the plotting libraries that hftbacktest asks for.
.venv-nautilus-newest/ready: override PYTHON = $(NEWER_PYTHON)
$(ENGINES:%=.venv-%/ready): .venv-%/ready: tests/engines/%.txt
	@echo "Installing $* into $(@D). This happens once."
	@$(PYTHON) -m venv $(@D)
	@$(@D)/bin/pip install --quiet --no-compile --no-deps -r $< -e .
	@touch $@
