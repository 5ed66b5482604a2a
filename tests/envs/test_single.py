import copy
import json
import pickle
import subprocess
import sys
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import harq_gym
from harq_gym.envs.single import MultiPacketHARQEnv

MULTI_BIT, ONE_BIT = IDS = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
RATE, RATE_ONE_BIT = RATE_IDS = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
ENCODINGS, JOINTS = ("share", "scores", "discrete"), ("ts", "sc", "both")
EXTRAS = [
    (ONE_BIT, {"history": 3}),
    (MULTI_BIT, {"feedback_bits": 2}),
    (MULTI_BIT, {"correlation": 0.9, "modulation": "16qam", "loss_penalty": 2}),
    (RATE_ONE_BIT, {"history": 2, "max_rounds": 3, "snr_spread_db": 3, "show_snr": True}),
    (RATE, {"decoding_spread": 0.3, "rates": [0.3, 5]}),
]
pytestmark = pytest.mark.filterwarnings("error")


def play(env, steps=50, seed=0):
    space = copy.deepcopy(env.action_space)
    space.seed(seed)
    results = [env.step(space.sample()) for _ in range(steps)]
    return [(obs.tolist(), *rest) for obs, *rest in results]


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (i, {"actions": a, "joint": j})
        for ids, joints in ((IDS, JOINTS), (RATE_IDS, ("ts", "both", "none")))
        for i, a, j in product(ids, ENCODINGS, joints)
    ]
    + EXTRAS,
)
def test_both_checkers_pass_without_a_warning(env_id, arguments):
    check_env(gym.make(env_id, **arguments).unwrapped)
    sb3_check_env(gym.make(env_id, **arguments))


@pytest.mark.slow
def test_the_module_prefix_registers_and_nothing_heavy_is_imported():
    code = (
        "import sys, gymnasium as gym;"
        "env = gym.make('harq_gym:MultiPacketHARQ-v0'); env.reset(); env.step([0.0]);"
        "import harq_gym; [getattr(harq_gym, name) for name in harq_gym.__all__];"
        "print({'torch', 'matplotlib', 'pyarrow', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_it_truncates_at_1000_blocks_with_plain_python_results():
    env = gym.make(MULTI_BIT)
    env.reset(seed=0)
    results = play(env, 1000)
    assert [result[3] for result in results] == [False] * 999 + [True]
    _, reward, terminated, _, info = results[-1]
    assert (type(reward), terminated) == (float, False)
    assert [type(value) for value in info.values()] == [float, int, float, bool, bool, int]
    assert json.loads(env.spec.to_json())["id"] == MULTI_BIT


def test_one_seed_gives_one_channel_whatever_the_actions_or_the_past():
    first, second = gym.make(MULTI_BIT), gym.make(ONE_BIT, actions="discrete", joint="sc")
    second.reset(seed=9)
    play(second, 7)
    channels = []
    for seed, env in enumerate((first, second)):
        env.reset(seed=1)
        channels.append([result[4]["snr"] for result in play(env, seed=seed)])
    assert channels[0] == channels[1]
    first.reset()
    assert play(first)[0][4]["snr"] not in channels[0]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(("env_id", "arguments"), EXTRAS)
@pytest.mark.slow_except(f"{MULTI_BIT}-arguments1-deepcopy", f"{MULTI_BIT}-arguments1-<lambda>")
def test_a_copy_taken_mid_run_continues_identically(duplicate, env_id, arguments):
    env = gym.make(env_id, **arguments)
    env.reset(seed=0)
    play(env, 990)
    twin = duplicate(env)
    assert play(twin, 100) == play(env, 100)


@pytest.mark.parametrize(
    ("actions", "bad"),
    [
        *(("share", a) for a in ([np.nan], 0.5, [0.1, 0.2], [[0.1]], None, "x", [[1], [1, 2]])),
        ("scores", [0, 0, 0, np.nan]),
        *(("discrete", a) for a in (np.nan, 2.5, [3])),
    ],
)
def test_a_bad_action_raises_and_changes_nothing(actions, bad):
    env = gym.make(ONE_BIT, actions=actions, history=2, snr_db=5)
    env.reset(seed=0)
    play(env, 3)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match="action must"):
        env.step(bad)
    assert play(env) == play(twin)


@pytest.mark.parametrize(
    ("actions", "action", "meaning"),
    [
        ("share", [0.9, 0], (0, 1)),
        ("share", np.float32([0.9, 0]), (0, 1)),
        ("share", np.float32([-0.9, 0]), (1, 0)),
        ("share", [np.inf, 1], (0, 1)),
        ("share", [-7, 1], (1, 0)),
        ("share", [0.45, 0], (2, 0.75)),
        ("share", [-0.45, 0.1], (3, 0.25)),
        ("scores", [0.2, 0.1, 0, 0, 0, 0], (0, 1)),
        ("scores", [0, 0, 0.1, 0, 0.5, -0.5], (2, 0.75)),
        ("scores", [0, 0, 0, 0.1, 0.5, 9], (3, 1 - 1e-9)),
        ("discrete", -3, (0, 1)),
        ("discrete", 1, (1, 0)),
        ("discrete", 2, (2, 1 / 31)),
        ("discrete", np.int64(32), (3, 1 / 31)),
        ("discrete", 99, (3, 30 / 31)),
    ],
)
def test_actions_mean_what_the_table_says_and_are_clipped(actions, action, meaning):
    env = gym.make(MULTI_BIT, actions=actions, joint="both").unwrapped
    assert env.decode(action) == pytest.approx(meaning, abs=1e-12)


@pytest.mark.parametrize(("actions", "joint"), list(product(ENCODINGS, JOINTS)))
def test_decode_undoes_encode(actions, joint):
    env = gym.make(MULTI_BIT, actions=actions, joint=joint).unwrapped
    assert [env.decode(env.encode(mode)) for mode in ("1p", "drop")] == [(0, 1), (1, 0)]
    for mode, p in product({"ts": [2], "sc": [3], "both": [2, 3]}[joint], (1e-9, 7 / 31, 1 - 1e-9)):
        action = env.encode(mode, p)
        nearest = np.clip(p, 1 / 31, 30 / 31) if actions == "discrete" else p
        assert env.action_space.contains(action)
        assert env.decode(action) == pytest.approx((mode, nearest), abs=1e-7)


@pytest.mark.parametrize(("snr_db", "rate", "K"), list(product((-40, 70), (0.01, 16), (1, 3, 64))))
@pytest.mark.slow
def test_observations_stay_in_their_box_at_the_limits(snr_db, rate, K):
    for env_id, extra in [(MULTI_BIT, {}), *EXTRAS]:
        link = {"snr_db": snr_db, "snr_spread_db": 0, "max_rounds": K, "joint": "both"}
        link |= {"rates": [rate, 5]} if env_id in RATE_IDS else {"rate": rate}
        env = gym.make(env_id, actions="scores", **extra | link)
        env.reset(seed=0)
        for action in np.random.default_rng(0).choice([-1.0, 0, 1], (150, *env.action_space.shape)):
            obs, reward, *_, info = env.step(action)
            assert env.observation_space.contains(obs)
            assert np.isfinite([reward, *info.values()]).all()


def test_one_bit_shows_counters_acks_and_its_own_past_and_nothing_else():
    full, hidden = gym.make(MULTI_BIT, snr_db=12), gym.make(ONE_BIT, history=2, snr_db=12)
    full.reset(seed=0)
    assert not hidden.reset(seed=0)[0].any()
    past = [0] * 8
    for (state, *_), (obs, *_, info) in zip(play(full), play(hidden), strict=True):
        acks = [int(info["ack_head"]), int(info["ack_next"])]
        past = [(info["mode"] + 1) / 4, info["p"], *acks, *past[:4]]
        assert obs == pytest.approx([*state[:2], *acks, *past])
    assert not hidden.reset()[0].any()
    assert not hidden.step([0.0])[0][8:].any()


def test_feedback_bits_show_the_middle_of_each_level():
    full, coarse = gym.make(MULTI_BIT, snr_db=12), gym.make(MULTI_BIT, snr_db=12, feedback_bits=2)
    full.reset(seed=0)
    coarse.reset(seed=0)
    for (state, reward, *_), (obs, same_reward, *_) in zip(play(full), play(coarse), strict=True):
        levels = [(int(4 * ami) + 0.5) / 4 if ami else 0 for ami in state[2:]]
        assert (obs, same_reward) == ([*state[:2], *levels], reward)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("snr_db", value) for value in (np.nan, 71, "16", True)),
        *(("rate", value) for value in (0, -1, np.inf, None)),
        *(("max_rounds", value) for value in (0, 2.5, 65, True)),
        ("joint", "TS"), ("actions", "box"), ("history", 1), ("history", -1), ("feedback_bits", 0),
        ("fading", "rice"), ("fading_shape", 2), ("modulation", "8psk"), ("correlation", 1),
        ("loss_penalty", -1), ("snr_column", "SNR"), ("snr_file", 3), ("snr_file", "absent.csv"),
        ("render_mode", "text"), ("snr", 10),
    ],
)  # fmt: skip
def test_bad_arguments_are_refused_by_name(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        MultiPacketHARQEnv(**{name: value})


def test_combinations_that_make_no_sense_are_refused_with_the_reason():
    with pytest.raises(ValueError, match="complex Gaussian"):
        harq_gym.Link(correlation=0.5, fading="nakagami", fading_shape=2)
    with pytest.raises(ValueError, match="fading_shape"):
        harq_gym.Link(fading="rician")
    with pytest.raises(ValueError, match="feedback_bits belongs to"):
        gym.make(ONE_BIT, feedback_bits=2)
    with pytest.raises(ValueError, match="mode must be one of"):
        gym.make(ONE_BIT).unwrapped.encode("sc", 0.5)
    with pytest.raises(gym.error.ResetNeeded):
        gym.make(ONE_BIT).step([0.0])


def test_rendering_shows_the_blocks_and_the_amis():
    text, image = (gym.make(MULTI_BIT, snr_db=3, render_mode=m) for m in ("ansi", "rgb_array"))
    bar_lengths = []
    for env in (text, image):
        env.reset(seed=0)
    for _ in range(2):
        obs = text.step([-0.45])[0]
        image.step([-0.45])
        bar = image.render()[290, 121:619]
        bar_lengths.append((bar != bar[-1]).any(axis=1).mean())
        assert bar_lengths[-1] == pytest.approx(obs[2], abs=0.01)
    assert "TS 0.25 [HHHHHnnnnnnnnnnnnnnn] #1 NACK, #2 NACK" in text.render()
    assert f"AMI {4 * obs[3]:.2f} of 4, 1 of 4 rounds" in text.render()
