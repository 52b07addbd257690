import csv
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from cases import ROOT, command_in_new_process, tiny

import agents
import exact
import lobenv
from agents import sweep
from agents.learners.settings import plan_run
from agents.learners.training import train_run
from agents.sweeps.summary import table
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


@pytest.mark.slow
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
    again = command_in_new_process("sweep", sweep_file, "--out", out, "--jobs", 1)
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


@pytest.mark.slow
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
        track = {"configs": ["hidden-place"], "algorithms": ["ppo_summary"], "seeds": [0], "steps": 500}
        assert sweep(track, tmp_path / "there", scheduler=address) == sweep(track, tmp_path / "here", jobs=1)


@pytest.fixture
def plan(sweep_file):
    return {
        "configs": [str(sweep_file.with_name("tiny.toml"))],
        "algorithms": ["q_learning"],
        "seeds": [0, 1],
        "steps": 2000,
    }


def regret_of(seed, steps=2000, **settings):
    model = agents.train(tiny(), "q_learning", steps, seed, settings=settings)
    return pytest.approx(exact.solve(tiny()).value - exact.evaluate(tiny(), model).value, abs=1e-12)


def test_settings_are_an_axis_within_a_group_and_across_groups(plan, tmp_path):
    groups = [{"settings": {"step_power": [0.5, 0], "n_envs": 8}}, {"settings": {"step_power": 1, "n_envs": 16}}]
    summary = sweep(plan | {"group": groups}, tmp_path / "out", jobs=1)
    rows = [{"n_envs": 8, "step_power": 0.5}, {"n_envs": 8, "step_power": 0}, {"n_envs": 16, "step_power": 1}]
    assert [group["settings"] for group in summary["groups"]] == rows
    for group, settings in zip(summary["groups"], rows, strict=True):
        assert group["regret"]["by_seed"] == [regret_of(seed, **settings) for seed in (0, 1)]
        agent = agents.load_agent(tmp_path / "out" / group["folders"][1])
        assert agent.training_record["settings"].items() >= settings.items()
    assert summary == json.loads((tmp_path / "out/summary.json").read_text())
    lines = csv.DictReader((tmp_path / "out/summary.csv").read_text().splitlines())
    assert [{key: float(line[key]) for key in rows[0]} for line in lines] == rows
    shown = table(summary)
    assert (shown.header[2:4], shown.rows[2][2:4]) == (("n_envs", "step_power"), ("16", "1.0"))


def test_a_sweep_keeps_its_runs_as_it_gains_values_and_axes(plan, tmp_path):
    messages, out = [], tmp_path / "out"
    for change in ({"step_power": 0.5}, {"step_power": [0.5, 1]}, {"step_power": [0.5, 1], "steps": [2000, 1000]}):
        grown = plan | {"seeds": [0], "steps": change.pop("steps", 2000), "settings": change}
        summary = sweep(grown, out, jobs=1, announce=messages.append)
        if len(summary["groups"]) == 1:
            with pytest.raises(lobenv.InputError, match="reports runs that this sweep lacks"):
                sweep(grown | {"settings": {"step_power": [0.6, 0.7]}}, out)
    counts = [message.split(" of")[0] for message in messages if "already" in message]
    assert counts == ["1 runs, 0", "2 runs, 1", "4 runs, 2"]
    assert summary["groups"][3]["regret"]["by_seed"] == [regret_of(0, 1000, step_power=1)]
    assert summary["groups"][3]["folders"] == ["tiny/q_learning/step_power=1.0,steps=1000/seed-0"]


def test_a_list_of_layers_is_one_value_and_a_list_of_lists_is_several():
    def networks(value):
        entries = read_sweep({"configs": ["paper"], "seeds": [0], "settings": {"net_arch": value}})
        return [entry.run.settings["net_arch"] for entry in entries]

    assert networks([8, 4]) == [[8, 4]]
    assert networks([[8, 4], []]) == [[8, 4], []]


@pytest.fixture
def cluster():
    """A scheduler in this process, with no worker yet."""
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **local) as cluster:
        yield cluster


@pytest.mark.slow
def test_a_cluster_with_no_worker_is_waited_for_and_one_worker_gets_every_run(cluster, plan, tmp_path):
    options = {"out": tmp_path / "out", "scheduler": cluster.scheduler_address}
    with pytest.raises(lobenv.InputError, match="no worker for 0 s"):
        sweep(plan, worker_wait=0, **options)
    sweep(plan, announce=lambda message: "no worker" in message and cluster.scale(1), jobs=1, **options)
    assert len(finished(tmp_path / "out")) == 2
    assert [worker.state.executed_count for worker in cluster.workers.values()] == [2]


def test_a_function_of_one_s_own_runs_on_a_cluster(cluster, tmp_path):
    def joiner(config, seed):
        return lambda observations: [1] * len(observations)

    cluster.scale(1)
    plan = {"configs": ["paper"], "algorithms": [joiner], "seeds": [0]}
    (group,) = sweep(plan, tmp_path, scheduler=cluster.scheduler_address)["groups"]
    assert (group["algo"], group["regret"]["median"]) == ("joiner", pytest.approx(0.2762, abs=1e-4))


def test_a_run_that_dask_gives_up_is_tried_again_and_spares_the_others(cluster, plan, tmp_path, monkeypatch):
    from distributed import KilledWorker

    attempts = []

    def train_or_be_given_up(run, **options):
        if run.seed == 0:
            attempts.append(run.seed)
            raise KilledWorker("run", SimpleNamespace(address="a worker"), 3)
        return train_run(run, **options)

    monkeypatch.setattr("agents.sweeps.workers.train_run", train_or_be_given_up)
    cluster.scale(1)
    with pytest.warns(lobenv.ModelWarning, match="worker died"), pytest.raises(lobenv.InputError, match="seed-0"):
        sweep(plan, tmp_path / "out", scheduler=cluster.scheduler_address)
    assert len(attempts) == 3
    assert [path.parent.name for path in finished(tmp_path / "out")] == ["seed-1"]


def test_a_scheduler_that_goes_away_ends_the_sweep(cluster, plan, tmp_path):
    def stop(message):
        if "no worker" in message:
            cluster.close()

    with pytest.raises(lobenv.InputError, match="was lost"):
        sweep(plan, tmp_path / "out", scheduler=cluster.scheduler_address, announce=stop)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('config = ["paper"]', "Did you mean 'configs'"),
        ("seeds = [0]", "configs is missing"),
        ('configs = "paper"', "Give a list"),
        ('configs = ["paper"]\nalgorithms = ["sac"]', "algo = 'sac'"),
        ('configs = ["paper"]\nseeds = [1, 1]', "two runs with one"),
        ('configs = ["paper"]\nsettings = { learning_rate = [] }', "list of values to try"),
        ('configs = ["paper"]\nsettings = { learning_rate = [0.1, "fast"] }', "learning_rate = 'fast'"),
        ('configs = ["paper"]\nsettings = { learning_rate = [0.1, 0.1] }', "two runs with one"),
        ('[[group]]\nconfigs = ["paper"]\n[[group]]\nconfigs = ["paper.toml"]\nseeds = [7]', "share a row"),
        ('configs = ["paper"]\nversion = 2', "Upgrade"),
    ],
)
def test_a_bad_sweep_file_is_refused(text, message, tmp_path):
    lobenv.save_config(tiny(), tmp_path / "paper.toml")
    (tmp_path / "sweep.toml").write_text(text)
    with pytest.raises(lobenv.InputError, match=message):
        sweep(tmp_path / "sweep.toml", tmp_path / "out")


def test_the_ladder_has_ppo_on_every_rung_with_its_default_settings():
    runs = [(name, run) for name, run, _ in read_sweep(ROOT / "benchmarks" / "ladder.toml") if run.algo == "ppo"]
    assert {name for name, _ in runs} == set(lobenv.presets()) - {"aig"}
    assert all(run == plan_run(run.config, "ppo", run.seed, {}) for _, run in runs)


def test_a_sweep_takes_numpy_s_numbers_and_shows_as_a_table(tmp_path):
    plan = {"configs": ["paper"], "algorithms": ["q_learning"], "seeds": np.arange(1), "steps": np.int64(500)}
    plan["settings"] = {"step_power": np.array([0.5, 1], np.float32)}
    summary = sweep(plan, tmp_path, jobs=np.int64(1), worker_wait=np.float32(1))
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert "<th>step_power</th>" in summary._repr_html_()
