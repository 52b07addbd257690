import json

import pytest
from cases import command, tiny
from stable_baselines3.common.callbacks import StopTrainingOnMaxEpisodes

import agents
import lobenv
from agents.learners.storage import learner_class
from lobenv.data import record

CONFIG = tiny(footprint=False)


@pytest.fixture(scope="module")
def events():
    return record(CONFIG, seconds=2000)


def weights(model):
    return [array.tobytes() for array in learner_class(model.training_record["algo"]).weights_of(model).values()]


@pytest.mark.parametrize("algo", ["ppo", "dqn", "q_learning"])
def test_an_agent_learns_from_the_data_and_keeps_a_record_of_it(algo, events, tmp_path):
    model = agents.train(CONFIG, algo, 1000, data=events, markout=2, out=tmp_path)
    loaded = agents.load_agent(tmp_path, CONFIG)
    assert weights(loaded) == weights(model) != weights(agents.train(CONFIG, algo, 1000))
    data = loaded.training_record["data"]
    assert (data["events"], data["markout"]) == (len(events), 2)
    for other in ({}, {"data": events}, {"data": record(CONFIG, seconds=2000, seed=1), "markout": 2}):
        with pytest.raises(lobenv.InputError, match="differs in its data"):
            agents.train(CONFIG, algo, 1000, out=tmp_path, **other)


def test_training_on_data_resumes_exactly(events, tmp_path):
    agents.train(CONFIG, steps=3000, data=events, out=tmp_path, callback=StopTrainingOnMaxEpisodes(10))
    resumed = agents.train(CONFIG, steps=3000, data=events, out=tmp_path)
    assert 0 < resumed._num_timesteps_at_start < 3000
    assert weights(resumed) == weights(agents.train(CONFIG, steps=3000, data=events))


@pytest.mark.slow
def test_the_command_trains_on_files_and_replay_takes_the_agent(tmp_path):
    def run(*arguments):
        done = command(*arguments, "--json", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    lobenv.save_config(CONFIG, tmp_path / "tiny.toml")
    run("record", "tiny.toml", "--seconds", 2000, "--out", ".")
    files = ("quotes.csv", "trades.csv")
    found = run("train", "tiny.toml", "--data", *files, "--algo", "q_learning", "--steps", 3000, "--episodes", 100)
    assert sorted(found["data"]["files"]) == list(files)
    assert "For a fair test" in (tmp_path / "runs/agent/report.html").read_text()
    replayed = run("replay", "tiny.toml", *files, "--agent", "runs/agent")
    assert replayed["policies"]["q_learning"] == found["in_sample_replay"]["policies"]["q_learning"]
    refused = command("train", "tiny.toml", "quotes.csv", cwd=tmp_path)
    assert (refused.returncode, "after --data" in refused.stderr) == (2, True)
