import os
import shutil

import pytest
from cases import ROOT, python

KERNEL = """
from lobenv.middle import STEP
from lobenv.support.compiling import kernel

@kernel
def stepped(x):
    return x + STEP
"""


@pytest.mark.slow
def test_a_change_two_imports_away_is_compiled_in(tmp_path):
    package = tmp_path / "lobenv"
    shutil.copytree(ROOT / "lobenv" / "support", package / "support")
    files = {"__init__": "", "top": KERNEL, "middle": "from lobenv import (\n    bottom,\n)\nSTEP = bottom.STEP"}
    for name, text in files.items():
        (package / f"{name}.py").write_text(text)
    code = "from lobenv.top import stepped; print(stepped(1), len(stepped.stats.cache_hits))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    found = []
    for step in (1, 1, 5):
        (package / "bottom.py").write_text(f"STEP = {step}")
        found.append(python(code, cwd=tmp_path, env=environment).stdout.split())
    assert found == [["2", "0"], ["2", "1"], ["6", "0"]]


def test_it_runs_where_nothing_can_be_cached(tmp_path):
    (tmp_path / "file").touch()
    nowhere = {"XDG_CACHE_HOME": str(tmp_path / "file"), "NUMBA_CACHE_DIR": ""}
    code = "from lobenv.model.rules import *; print(join.stats.cache_path, join(Book(1, 0, 2, 1, 4), 4)[0])"
    assert python(code, env=os.environ | nowhere).stdout.split() == ["None", "3"]


def test_disabling_numba_is_refused_by_name():
    code = "import gymnasium; gymnasium.make('lobenv:LOBTactic-v0').reset()"
    last_line = python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}).stderr.splitlines()[-1]
    assert "InputError: NUMBA_DISABLE_JIT is set" in last_line
