"""Each tutorial, run again, gives the page that the manual shows. `make tutorials` writes the pages anew."""

import re

import pytest

from tutorials.render import SCRIPTS, page_of, pictures, render

NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*")
LEARNED = ("ppo", "with price")  # rows whose figures depend on how a processor rounds in training


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_a_tutorial_gives_what_its_page_shows(script, tmp_path):
    page, shown = render(script, tmp_path), page_of(script).read_text()
    for line, expected in zip(page.splitlines(), shown.splitlines(), strict=True):
        if line.startswith(LEARNED) and "±" in line:
            assert float(NUMBER.search(line)[0]) == pytest.approx(float(NUMBER.search(expected)[0]), abs=0.03)
        else:
            assert line == expected
    assert all(picture.stat().st_size for picture in pictures(page, tmp_path))
