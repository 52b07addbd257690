import json

import gymnasium as gym
import numpy as np
import pytest
from cases import REFERENCE, document, reference
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

import lobenv
from lobenv.data import record


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"config": "paper", "quantity": np.int64(2), "impact": np.float32(0.5)},
        {"config": reference("realism/unseen-late"), "reward": "marked"},
        {"config": REFERENCE / "alone.toml"},
        {
            "config": document({"limit_rate": np.ones((3, 3))}),
            "start": reference("alone", start={"own": 1, "opposite": 2}).task.start,
        },
    ],
)
def test_a_spec_makes_the_env_again_from_json(options):
    env = gym.make("LOBTactic-v0", **options)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.config == lobenv.load_config(**options)
    envs = gym.make_vec("LOBTactic-v0", 2, autoreset_mode=AutoresetMode.SAME_STEP, **options)
    again = gym.make_vec(EnvSpec.from_json(envs.spec.to_json()))
    assert (again.config, again.num_envs, again.autoreset_mode) == (envs.config, 2, AutoresetMode.SAME_STEP)


def test_a_spec_keeps_a_python_utility():
    assert gym.make(gym.make("LOBTactic-v0", utility=abs).spec).unwrapped.config.task.utility is abs


def test_specs_saved_with_the_first_release_still_make_their_envs(tmp_path):
    def saved(env_id, entry_point, vector_entry_point=None, **kwargs):
        spec = {"id": env_id, "entry_point": entry_point, "vector_entry_point": vector_entry_point, "kwargs": kwargs}
        return EnvSpec.from_json(json.dumps(spec | {"additional_wrappers": []}))

    spec = saved("LOBTactic-v0", "lobenv._env:LOBTacticEnv", "lobenv._vector:LOBTacticVectorEnv", quantity=2)
    assert gym.make(spec).unwrapped.config.task.quantity == 2
    assert isinstance(gym.make_vec(spec, 2), lobenv.LOBTacticVectorEnv)
    record("default", 600, out=tmp_path)
    env = gym.make(
        saved("LOBReplay-v0", "lobenv.data._replay_env:LOBReplayEnv", config="default", data=[tmp_path.as_posix()])
    )
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).reset(seed=0)[1] == env.reset(seed=0)[1]
