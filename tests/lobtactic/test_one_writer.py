"""Two commands on one output, a report that outlives its result, and a sweep that is killed."""

import subprocess
import sys
import time

import psutil
import pytest
from cases import command, command_in_new_process

import agents
from lobenv import ModelWarning
from lobenv.support.files import claiming

TRAIN = ["train", "paper", "--algo", "q_learning", "--steps", "1000", "--episodes", "100", "--out"]


@pytest.mark.parametrize("claimed", ["agent.npz", "report.html"])
def test_an_output_that_another_process_is_making_is_refused(claimed, tmp_path):
    with claiming(tmp_path / claimed):
        done = command_in_new_process(*TRAIN, tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, []) and "Another command is working on" in done.stderr


def test_a_replaced_agent_s_report_goes_with_it_or_is_warned_of(tmp_path):
    (tmp_path / "report.html").write_text("of an earlier agent")
    model = agents.train("paper", "q_learning", 500, out=tmp_path)
    with pytest.warns(ModelWarning, match="report.html .* out of date"):
        agents.save_agent(model, tmp_path)
    assert command("record", "price-taker", "--seconds", "600", "--out", tmp_path / "data").returncode == 0
    words = "train price-taker --set task.horizon=5 --env LOBReplay-v1 --steps 500 --overwrite --out . --data data"
    assert command(*words.split(), cwd=tmp_path).returncode == 0
    assert not (tmp_path / "report.html").exists()


@pytest.mark.slow
def test_run_takes_up_an_agent_that_had_the_whole_budget(tmp_path):
    small = ["paper", "--set", "task.horizon=1", "--episodes", "100", "--out"]
    assert command("train", *small, tmp_path / "whole").returncode == 0
    assert "Found an agent" in command("run", *small, tmp_path / "whole").stderr
    assert [command("run", *small, tmp_path / "quick").returncode for _ in range(2)] == [0, 0]
    whole, quick = (agents.load_agent(tmp_path / name).num_timesteps for name in ("whole", "quick"))
    assert 0.5 < quick / whole < 0.7


@pytest.mark.slow
def test_the_workers_of_a_killed_sweep_end(tmp_path):
    plan = 'configs = ["paper"]\nalgorithms = ["q_learning"]\nseeds = [0, 1]\nsteps = [1000, 1_000_000_000]\n'
    (tmp_path / "sweep.toml").write_text(plan)
    words = [sys.executable, "-m", "lobtactic", "sweep", "sweep.toml", "--out", "runs", "--jobs", "2"]
    sweep = subprocess.Popen(words, cwd=tmp_path, stderr=subprocess.DEVNULL)
    while sweep.poll() is None and not list(tmp_path.rglob("result.json")):
        time.sleep(0.05)
    children = psutil.Process(sweep.pid).children(recursive=True)
    sweep.kill()
    sweep.wait()
    left = [child for child in psutil.wait_procs(children, 20)[1] if child.status() != psutil.STATUS_ZOMBIE]
    for child in left:
        child.kill()
    assert len(children) >= 2 and not left
