import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import psutil
import pytest
from cases import ROOT, command, tiny

import agents
import exact
import lobenv
from agents.learners.settings import plan_run
from agents.sweeps.running import sweep
from agents.sweeps.sweep_file import read_sweep

SEEDS = 6


@pytest.fixture
def sweep_file(tmp_path):
    lobenv.save_config(tiny(), tmp_path / "tiny.toml")
    text = f'configs = ["tiny.toml"]\nalgorithms = ["q_learning"]\nseeds = {list(range(SEEDS))}\nsteps = 1_000_000\n'
    (tmp_path / "sweep.toml").write_text(text)
    return tmp_path / "sweep.toml"


def finished(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("*/*/*/result.json")}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def start(stack, *arguments, **options):
    process = stack.enter_context(subprocess.Popen([sys.executable, "-m", *map(str, arguments)], text=True, **options))
    stack.callback(process.kill)
    return process


def sweep_through_a_death(stack, sweep_file, out, pick_worker, *options):
    """Kill a worker once the first run is kept, and check that the sweep still ends with every run."""
    process = start(stack, "lobtactic", "sweep", sweep_file, "--out", out, "--json", *options, stdout=subprocess.PIPE)
    early = wait_for(lambda: finished(out))
    os.kill(pick_worker(process), signal.SIGKILL)
    assert len(early) < SEEDS
    (group,) = json.loads(process.communicate(timeout=120)[0])["groups"]
    assert finished(out).items() >= early.items()
    assert group["seeds"] == list(range(SEEDS))
    assert group["regret"]["interval"][0] <= group["regret"]["median"] <= group["regret"]["interval"][1]
    regret = exact.solve(tiny()).value - exact.evaluate(tiny(), agents.train(tiny(), "q_learning", 1_000_000, 4)).value
    assert group["regret"]["by_seed"][4] == pytest.approx(regret, abs=1e-12)


def test_a_local_sweep_outlives_a_worker_and_skips_finished_runs(sweep_file, tmp_path):
    def pick_worker(process):
        return next(
            child.pid for child in psutil.Process(process.pid).children() if "popen_loky" in str(child.cmdline())
        )

    out = tmp_path / "out"
    with ExitStack() as stack:
        sweep_through_a_death(stack, sweep_file, out, pick_worker, "--jobs", 2)
    before = finished(out)
    (out / "tiny/q_learning/seed-1/result.json").unlink()
    again = command("sweep", sweep_file, "--out", out, "--jobs", 1)
    assert "q_learning  1,000,000" in again.stdout
    assert [path.parent.name for path, written in finished(out).items() if before[path] != written] == ["seed-1"]
    assert agents.load_agent(out / "tiny/q_learning/seed-1").training_record["seed"] == 1
    assert (out / "summary.csv").read_text().splitlines()[1].startswith("1,tiny,q_learning,1000000,6")

    sweep_file.write_text(sweep_file.read_text().replace("1_000_000", "5000"))
    with pytest.raises(lobenv.InputError, match="differs in its settings"):
        sweep(sweep_file, out)
    sweep_file.write_text('configs = ["paper"]')
    with pytest.raises(lobenv.InputError, match="reports runs that this sweep lacks"):
        sweep(sweep_file, out)


def test_a_sweep_runs_on_a_dask_cluster_and_outlives_a_worker(sweep_file, tmp_path):
    pytest.importorskip("distributed")
    address_file, local = tmp_path / "scheduler.json", ("--host", "127.0.0.1", "--no-dashboard")
    local += ("--dashboard-address", "127.0.0.1:0")  # Dask keeps a status port even with no dashboard
    quiet = {"stderr": subprocess.DEVNULL, "cwd": tmp_path}
    with ExitStack() as stack:
        start(stack, "distributed.cli.dask_scheduler", *local, "--port", 0, "--scheduler-file", address_file, **quiet)
        wait_for(lambda: address_file.exists() and address_file.read_text().rstrip().endswith("}"))
        address = json.loads(address_file.read_text())["address"]
        assert address.startswith("tcp://127.0.0.1:")
        worker = ("distributed.cli.dask_worker", address, *local, "--nthreads", 1, "--no-nanny")
        workers = [start(stack, *worker, **quiet) for _ in range(2)]
        sweep_through_a_death(stack, sweep_file, tmp_path / "out", lambda _: workers[0].pid, "--scheduler", address)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('config = ["paper"]', "Did you mean 'configs'"),
        ("seeds = [0]", "configs is missing"),
        ('configs = "paper"', "Give a list"),
        ('configs = ["paper"]\nalgorithms = ["sac"]', "algo = 'sac'"),
        ('configs = ["paper"]\nseeds = [1, 1]', "two runs with one"),
        ('configs = ["paper"]\nversion = 2', "Upgrade"),
    ],
)
def test_a_bad_sweep_file_is_refused(text, message, tmp_path):
    (tmp_path / "sweep.toml").write_text(text)
    with pytest.raises(lobenv.InputError, match=message):
        sweep(tmp_path / "sweep.toml", tmp_path / "out")


def test_the_ladder_has_ppo_on_every_rung_with_its_default_settings():
    runs = [(name, run) for name, run in read_sweep(ROOT / "benchmarks" / "ladder.toml") if run.algo == "ppo"]
    assert {name for name, _ in runs} == set(lobenv.presets()) - {"aig"}
    assert all(run == plan_run(run.config, "ppo", run.seed, {}) for _, run in runs)
