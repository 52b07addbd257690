"""What the project promises as a whole: its layers, its public names, and its manual's examples."""

import importlib
import re

import pytest
from cases import ROOT, python

LAYERS = ["lobenv", "exact", "agents", "lobtactic"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_heavy_libraries_load_only_where_they_are_needed():
    code = """
import sys, lobtactic.cli
print(sorted({"numpy", "rich"} & set(sys.modules)))
import lobenv, exact, agents
agents.compare("paper", episodes=10)
print(sorted({"torch", "matplotlib", "polars"} & set(sys.modules)))
"""
    assert python(code).stdout.split() == ["[]", "[]"]


@pytest.mark.parametrize("name", [*LAYERS, "lobenv.data", "lobtactic.figures"])
def test_public_names_are_documented(name):
    module, manual = importlib.import_module(name), "".join(page.read_text() for page in PAGES)
    for public in module.__all__:
        assert public in module.__doc__
        assert public in manual
        assert (getattr(module, public, None) or importlib.import_module(f"{name}.{public}")).__doc__


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path):
    done = python("\n".join(examples(page)), cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
