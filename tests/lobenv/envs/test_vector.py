import copy
import multiprocessing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from cases import CANCEL, LIMIT, MARKET, assert_plays_as_single_envs, reference, tiny
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers

import lobenv

make_vec = partial(gym.make_vec, "LOBTactic-v0")


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(
    ("name", "limit"),
    [("general", None), ("general", 3), ("event", None), ("loss-averse", None), ("realism/unseen-late", None)],
)
def test_the_batch_plays_as_single_envs_do_in_every_autoreset_mode(name, limit, mode):
    assert_plays_as_single_envs("LOBTactic-v0", mode, config=reference(name), max_episode_steps=limit)


def rewards_of(count, seed=0, steps=30):
    envs = make_vec(count)
    envs.reset(seed=seed)
    return np.array([envs.step(np.full(count, LIMIT))[1] for _ in range(steps)])


def test_a_seed_gives_the_same_trajectories_whatever_the_thread_count(monkeypatch):
    runs = []
    for threads in ("1", "2", "4"):
        monkeypatch.setenv("LOBTACTIC_THREADS", threads)
        runs.append(rewards_of(5000))
    np.testing.assert_array_equal(runs[0], runs[1])
    np.testing.assert_array_equal(runs[0], runs[2])
    np.testing.assert_array_equal(runs[0][:, :3], rewards_of(3))


def test_neighbouring_seeds_share_no_stream():
    first, second = ({column.tobytes() for column in rewards_of(50, seed, 100).T} for seed in (0, 1))
    assert len(first | second) == 100


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_threads_survive_a_fork(monkeypatch):
    monkeypatch.setenv("LOBTACTIC_THREADS", "2")
    expected = rewards_of(4096)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(rewards_of, (4096,)).get(60), expected)


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_async_envs_play_as_the_batch_does_after_threads_have_run(context):
    rewards_of(4096)
    theirs, ours = make_vec(2, "async", vector_kwargs={"context": context}), make_vec(2)
    theirs.reset(seed=[5, 6]), ours.reset(seed=[5, 6])
    for _ in range(40):
        np.testing.assert_array_equal(theirs.step(np.array([LIMIT, CANCEL]))[1], ours.step([LIMIT, CANCEL])[1])
    theirs.close()


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_episode_statistics_are_right_over_several_episodes(mode):
    if mode is AutoresetMode.SAME_STEP:
        pytest.importorskip("gymnasium", "1.4", reason="Gymnasium's wrapper knows this mode only from version 1.4")
    envs = wrappers.RecordEpisodeStatistics(make_vec(3, config=tiny(waiting_cost=0.5), autoreset_mode=mode))
    envs.reset(seed=0)
    ends = [info for *_, info in (envs.step(np.full(3, CANCEL)) for _ in range(12)) if "episode" in info]
    assert len(ends) >= 3
    for info in ends:
        assert info["episode"]["l"].tolist() == [3, 3, 3]
        np.testing.assert_allclose(info["episode"]["r"], info.get("final_info", info)["gain"] - 1.5)


@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
def test_normalisation_wrappers_work(kind):
    envs = wrappers.NormalizeReward(wrappers.NormalizeObservation(make_vec(32, kind)), gamma=0.99)
    envs = wrappers.DictInfoToList(envs)
    envs.reset(seed=0)
    observations, rewards, *_, infos = zip(*(envs.step(np.full(32, LIMIT)) for _ in range(150)), strict=True)
    np.testing.assert_allclose(np.std(observations[75:], axis=(0, 1))[:5], 1, atol=0.2)
    assert np.isfinite(rewards).all()
    assert any("gain" in info for info in infos[-1])


def test_returned_arrays_are_the_callers_own_and_a_copy_goes_on_identically():
    envs = make_vec(4096)
    envs.reset(seed=0)
    first = envs.step(np.full(4096, LIMIT))
    kept, twin = copy.deepcopy(first), copy.deepcopy(envs)
    np.testing.assert_array_equal(envs.step(np.full(4096, LIMIT))[0], twin.step(np.full(4096, LIMIT))[0])
    np.testing.assert_equal(first, kept)


@pytest.mark.parametrize(
    ("actions", "message"),
    [([1, 3], r"actions\[1\] = 3"), ([-1, 0], r"actions\[0\] = -1"), ([1], "Give 2"), ([1.0, np.nan], "float64")],
)
def test_bad_actions_are_refused(actions, message):
    envs = make_vec(2)
    envs.reset()
    with pytest.raises(lobenv.InputError, match=message):
        envs.step(actions)


def test_read_only_and_narrow_actions_are_taken():
    envs = make_vec(2)
    envs.reset()
    assert envs.step(np.broadcast_to(np.int8(MARKET), 2))[2].all()


def test_steps_out_of_order_and_unknown_modes_are_refused():
    envs = make_vec(2, autoreset_mode="Disabled")
    with pytest.raises(ResetNeeded, match="before reset"):
        envs.step([LIMIT, LIMIT])
    envs.reset()
    envs.step([CANCEL, MARKET])
    with pytest.raises(ResetNeeded, match="after the end of env 1"):
        envs.step([LIMIT, LIMIT])
    with pytest.raises(lobenv.InputError, match="autoreset_mode = 'later'"):
        make_vec(2, autoreset_mode="later")
