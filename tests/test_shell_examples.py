"""Every `lobtactic` command in the manual runs, on made-up files of the names that it gives, with small budgets."""

import re
import shlex
import shutil

import polars as pl
import pytest
from cases import ROOT, command

import agents
import lobenv
from lobenv.data import record

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
STOCK = lobenv.load_config("price-taker", tick_size=0.01, lot_size=500)
QUICKLY = {
    "run": "--steps 2000 --episodes 100 --set task.horizon=4",
    "train": "--steps 2000 --episodes 100",
    "tune": "--episodes 200",
    "replay": "--episodes 200",
}

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lobenv.ModelWarning")]


def lines_of(page):
    blocks = re.findall(r"^```sh\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [words for block in blocks for line in block.splitlines() if (words := shlex.split(line, comments=True))]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")

    def moved(start, seed):
        """Six hours from `start`, in UTC."""
        record(STOCK, 6 * 3600, seed, out=folder / "draft", overwrite=True)
        time = pl.col("time").str.to_datetime(time_unit="ns", time_zone="UTC")
        shift = pl.lit(start).str.to_datetime(time_unit="ns", time_zone="UTC") - pl.datetime(
            2024, 1, 2, time_zone="UTC"
        )
        return {
            name: pl.read_csv(folder / "draft" / name).with_columns(time + shift)
            for name in ("quotes.csv", "trades.csv")
        }

    for day, name in enumerate(("monday", "tuesday", "wednesday", "later", "."), 1):
        (folder / name).mkdir(exist_ok=True)
        for file, table in moved(f"2024-04-0{day} 10:00", day).items():
            table.write_csv(folder / name / file)
    for start, name in (("2025-04-14 06:00", "fab.parquet"), ("2023-05-31 21:00", "stock.csv")):
        mixed = pl.concat(reversed(moved(start, 0).values()), how="diagonal").sort("time", maintain_order=True)
        (mixed.write_csv if name.endswith("csv") else mixed.write_parquet)(folder / name)
    lobenv.save_config(STOCK, folder / "mine.toml")
    agents.train(STOCK, steps=1000, out=folder / "ppo")
    agents.tune(folder / "monday", size=500, horizon=60, episodes=200).save(folder / "tuned")
    (folder / "benchmarks").mkdir()
    ladder = (ROOT / "benchmarks" / "ladder.toml").read_text()
    (folder / "benchmarks" / "ladder.toml").write_text("steps = 1000\n" + re.sub(r"seeds = .*", "seeds = [0]", ladder))
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if lines_of(page)], ids=lambda page: page.name)
def test_the_commands_of_a_page_run(page, files, tmp_path):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    for program, *words in lines_of(page):
        if program == "make":
            assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
        elif program == "lobtactic":
            learns = words[0] == "tune" and {"--learn", "--clip"} & set(words)
            more = QUICKLY.get(words[0], "") + " --steps 1000" * bool(learns) + " --overwrite" * ("--out" in words)
            done = command(*words, *more.split(), cwd=tmp_path)
            assert done.returncode == 0, (words, done.stderr)
