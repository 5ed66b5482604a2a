import copy
import multiprocessing
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import harq_gym
from harq_gym.phy import receiver

MULTI_BIT, ONE_BIT = IDS = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
IDEAL = {"modulation": "64qam", "snr_db": 14}
CODED = IDEAL | {"code": "ldpc", "blocklength": 40}


def actions(*shape):
    return np.random.default_rng(0).uniform(-1, 1, (*shape, 1)).astype(np.float32)


def trajectory(env, moves):
    return np.array(
        [np.column_stack(np.broadcast_arrays(o.T, r)).T for o, r, *_ in map(env.step, moves)]
    )


def vector_run(seed=3):
    env = gym.make_vec(MULTI_BIT, 200, **CODED)
    env.reset(seed=seed)
    return trajectory(env, actions(15, 200))


@pytest.mark.parametrize("env_id", IDS)
def test_gymnasiums_checker_passes(env_id):
    check_env(gym.make(env_id, **CODED).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_taken_mid_run_continues_identically(env_id, twin_of):
    env = gym.make_vec(env_id, 8, **CODED)
    env.reset(seed=1)
    trajectory(env, actions(9, 8))
    twin = twin_of(env)
    np.testing.assert_array_equal(trajectory(env, actions(50, 8)), trajectory(twin, actions(50, 8)))


def test_lanes_with_their_own_seeds_repeat_single_environments():
    arguments = CODED | {"max_episode_steps": 11}
    native, synced = (
        gym.make_vec(MULTI_BIT, 3, vectorization_mode=mode, **arguments)
        for mode in ("vector_entry_point", "sync")
    )
    native.reset(seed=[4, 5, 6]), synced.reset(seed=[4, 5, 6])
    moves = actions(100, 3)
    np.testing.assert_array_equal(trajectory(native, moves), trajectory(synced, moves))


def test_a_seed_gives_the_ideal_links_fading_and_shares_are_whole_symbols():
    coded, ideal = gym.make(MULTI_BIT, **CODED), gym.make(MULTI_BIT, **IDEAL)
    obs, _ = coded.reset(seed=2), ideal.reset(seed=2)
    for action in actions(300):
        obs, _, _, _, info = coded.step(action)
        assert info["snr"] == ideal.step(action)[4]["snr"]
        assert obs in coded.observation_space
        if info["mode"] == 2:
            assert info["p"] == round(40 * coded.unwrapped.decode(action)[1]) / 40
        assert not (info["p"] == 0 and info["ack_head"]) and not (
            info["p"] == 1 and info["ack_next"]
        )


def test_neither_threads_nor_a_fork_change_a_result(monkeypatch):
    monkeypatch.setattr(receiver, "thread_count", lambda: 1)
    alone = vector_run()
    assert (alone != vector_run(seed=4)).any()
    monkeypatch.setattr(receiver, "thread_count", lambda: 2)
    np.testing.assert_array_equal(vector_run(), alone)
    if sys.platform == "linux":
        with multiprocessing.get_context("fork").Pool(1) as pool:
            np.testing.assert_array_equal(pool.apply_async(vector_run).get(60), alone)


def second_starts(env_id, **view):
    """Where second transmissions started, and the AMI that the first had brought."""
    env = gym.make_vec(env_id, 300, **CODED | {"snr_db": 6}, **view)
    env.reset(seed=0)
    lanes, whole = env.unwrapped._lanes, np.ones((300, 1), np.float32)
    env.step(whole)
    state = lanes.hidden().state
    env.step(whole)
    return lanes._processes[0].receiver._packets.last[state.k1 == 1, 0, 0], state.I1[state.k1 == 1]


def test_the_redundancy_rule_knows_only_what_the_feedback_tells():
    assert len(set(second_starts(MULTI_BIT)[0])) > 2
    assert len(set(second_starts(ONE_BIT)[0])) == 1
    starts, ami = second_starts(MULTI_BIT, feedback_bits=2)
    levels = np.ceil(ami / 1.5)
    assert len(set(zip(levels, starts, strict=True))) == len(set(levels))
    assert len(set(starts)) > 1


def test_soft_buffers_combine():
    link = harq_gym.Link(**CODED | {"snr_db": 10, "fading": "none"})  # 3.3 of the 4 bits a block
    score = harq_gym.simulate(harq_gym.conventional_policy(link), link, 6400)
    assert score.throughput == pytest.approx(2, abs=0.01)  # a few packets need a third block


@pytest.mark.slow
def test_the_ideal_optimum_runs_on_real_bits():
    ideal, coded = (harq_gym.Link(**kind, max_rounds=2) for kind in (IDEAL, CODED))
    solution = harq_gym.solve(ideal, harq_gym.PAPER_GRID)
    real = harq_gym.simulate(solution.policy, coded, 5000)
    assert 0.4 * solution.throughput < real.throughput < 0.9 * solution.throughput


def test_a_plain_function_runs_on_real_bits():
    coded = harq_gym.Link(**CODED, max_rounds=2)
    plain = harq_gym.simulate(lambda obs: np.zeros(1), coded, 1000)
    half = harq_gym.simulate(harq_gym.fixed_policy(coded, "ts", 0.5), coded, 1000)
    assert plain.throughput == half.throughput


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"code": "polar"}, "code must be one of 'ldpc'"),
        ({"code": None}, "blocklength .* add code"),
        ({"joint": "sc"}, "superposition"),
        ({"joint": "both"}, "superposition"),
        ({"modulation": "gaussian"}, "modulation must be one of 'qpsk'"),
        ({"decoding_spread": 0.1}, "decoding_spread"),
        ({"rate": 5.8}, "rate must be from 1.2 to 5.7"),
        ({"rate": 1.1}, "rate must be from 1.2 to 5.7"),
        ({"blocklength": 9}, "blocklength must be from 10 to 2112"),
        ({"blocklength": 2113}, "blocklength must be from 10 to 2112"),
        ({"blocklength": 2561, "rate": 1.5}, "blocklength must be from 27 to 2560"),
        ({"blocklength": 26.5}, "blocklength must be an integer"),
    ],
)
def test_what_cannot_be_sent_is_refused_by_name(changes, message):
    with pytest.raises(harq_gym.InputError, match=message):
        gym.make(MULTI_BIT, **CODED | changes)


@pytest.mark.parametrize(
    ("rate", "blocklength"), [(4, 10), (4, 2112), (1.5, 2560), (1.2, 33), (5.7, 400), (1.6, 5280)]
)
def test_the_limits_themselves_work(rate, blocklength):
    env = gym.make(MULTI_BIT, **CODED | {"rate": rate, "blocklength": blocklength, "snr_db": 70})
    env.reset(seed=0)
    assert [env.step(action)[1] for action in actions(3)] == [rate] * 3


def test_too_many_lanes_are_refused():
    with pytest.raises(harq_gym.InputError, match=r"num_envs must be at most \d+"):
        gym.make_vec(MULTI_BIT, 20_000, **CODED | {"blocklength": 2112}).reset()


@pytest.mark.slow
def test_real_bits_need_no_torch():
    program = (
        f"import sys, gymnasium; env = gymnasium.make('harq_gym:{MULTI_BIT}', **{CODED});"
        "env.reset(); env.step([0.0]); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
