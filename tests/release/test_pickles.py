"""Environments, policies and results that a release pickled go on as they would have there.

Each archive in `pickles/` was written by running this file as a script against that commit, with
the archive's path as its argument.
"""

import json
import pickle
import pickletools
import sys
import warnings
import zipfile
from contextlib import chdir, suppress
from functools import partial
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import harq_gym
from harq_gym import PAPER_GRID, Grid

HERE = Path(__file__).parent
MULTI_BIT, ONE_BIT = "MultiPacketHARQ-v0", "MultiPacketHARQOneBit-v0"
RATE, RATE_ONE_BIT = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
FEW_RATES = {"rates": [1, 2.5, 4], "snr_db": 10}
MCS = {"code": "ldpc", "mcs_table": 1, "blocklength": 96, "snr_db": 12}
K2, K3 = {"max_rounds": 2}, {"max_rounds": 3}
CODED = K3 | {"code": "ldpc", "modulation": "16qam", "rate": 2.5, "snr_db": 12, "blocklength": 48}
SPREAD = K2 | {"snr_db": 12, "snr_spread_db": 1}
ENVS = {
    "default": (MULTI_BIT, {"snr_db": 8, "render_mode": "ansi"}),
    "correlated": (MULTI_BIT, {"actions": "scores", "joint": "both", "correlation": 0.8}),
    "measured": (MULTI_BIT, {"snr_file": "snrs.txt", "feedback_bits": 3, "modulation": "64qam"}),
    "history": (ONE_BIT, {"history": 2, "fading": "rician", "fading_shape": 3, "snr_db": 9}),
    "soft": (MULTI_BIT, {"decoding_spread": 0.5, "snr_db": 8, "loss_penalty": 2}),
    "spread": (ONE_BIT, SPREAD | {"show_snr": True}),
    "trace": (MULTI_BIT, {"snr_trace": "snrs.txt", "trace_hold": 3}),
    "coded": (MULTI_BIT, CODED),
    "rates": (RATE, K3 | {"decoding_spread": 0.2, "snr_spread_db": 2}),
    "rates, one-bit": (RATE_ONE_BIT, {"history": 2, "snr_trace": "snrs.txt"}),
    "transport blocks": (RATE_ONE_BIT, MCS | {"redundancy": "nr"}),
}
VECTORS = {
    "single": (gym.make, 3),
    "unused": (gym.make, None),
    "vector": (partial(gym.make_vec, num_envs=9), 4),
    "same step": (partial(gym.make_vec, num_envs=2, autoreset_mode="SameStep"), [5, 6]),
}
if hasattr(harq_gym, "sweep"):  # before that, a lane's reset step wrongly used up one of its SNRs
    VECTORS["seed per lane"] = partial(gym.make_vec, num_envs=2), [5, 6]


def solved(grid=None):
    return lambda env: harq_gym.solve(env, grid).policy


def named(name, *arguments):
    return lambda env: getattr(harq_gym, name)(env, *arguments)


POLICIES = {
    "fixed": (named("fixed_policy", "sc", 0.9), MULTI_BIT, {"joint": "sc"}),
    "unique action": (named("unique_action_policy", Grid(12, 7)), ONE_BIT, K3),
    "tabular": (solved(Grid(9, 8)), MULTI_BIT, K3 | {"joint": "both", "modulation": "64qam"}),
    "correlated": (solved(Grid(8, 8, True, 4)), MULTI_BIT, K2 | {"correlation": 0.8}),
    "quantised": (solved(Grid(12, 8)), MULTI_BIT, K3 | {"feedback_bits": 2}),
    "controller": (solved(Grid(12, 12)), ONE_BIT, K3),
    "belief": (named("belief_mdp_policy", Grid(31, 14)), ONE_BIT, K2 | {"joint": "sc"}),
    "soft": (solved(PAPER_GRID), MULTI_BIT, K2 | {"decoding_spread": 0.3}),
    "refined": (solved(), MULTI_BIT, K2 | {"snr_file": "snrs.txt", "joint": "sc"}),
    "ideal link": (named("ideal_link_policy"), MULTI_BIT, K2 | {"decoding_spread": 0.3}),
    "informed": (solved(PAPER_GRID), MULTI_BIT, SPREAD | {"show_snr": True}),
    "adaptive": (named("adaptive_policy"), MULTI_BIT, SPREAD | {"joint": "sc"}),
    "planned": (solved(), MULTI_BIT, CODED | K2),
    "planned, one-bit": (solved(), ONE_BIT, CODED),
    "rate table": (solved(), RATE, FEW_RATES),
    "rate beliefs": (solved(), RATE_ONE_BIT, FEW_RATES),
    "amc": (named("amc_policy"), RATE, FEW_RATES),
    "olla": (named("olla_policy", 0.3, 0.5), RATE_ONE_BIT, {}),
}
RESULTS = {
    "solution": lambda: harq_gym.solve(harq_gym.Link(**K2), PAPER_GRID),
    "bracket": lambda: harq_gym.solve(gym.make(ONE_BIT, **K2), Grid(12, 12)),
    "refined": lambda: harq_gym.solve(harq_gym.Link(snr_file="snrs.txt", **K2)),
    "outage limit": lambda: harq_gym.solve(harq_gym.Link(**K2), PAPER_GRID, max_outage=0.04),
    "averaged": lambda: harq_gym.solve(harq_gym.Link(**SPREAD), PAPER_GRID),
    "planned": lambda: harq_gym.solve(harq_gym.Link(**CODED | K2)),
    "table": lambda: harq_gym.sweep({}, harq_gym.Link(**K2), [10]),
    "score": lambda: harq_gym.simulate(lambda obs: [0.2], harq_gym.Link(**K2), 1000),
    "rate solution": lambda: harq_gym.solve(gym.make(RATE, **FEW_RATES)),
    "rate score": lambda: harq_gym.evaluate(lambda obs: [1, 0], gym.make(RATE, **FEW_RATES)),
    "rate comparison": lambda: harq_gym.compare({}, gym.make(RATE, **FEW_RATES)),
    "link": lambda: harq_gym.Link(snr_file="snrs.txt", snr_db=9),
}

# Links whose channel has a memory, or whose report is biased. They are tiny, to keep files small.
TINY = FEW_RATES | K2
ALONE = TINY | {"joint": "none"}
JAKES = {"doppler": 0.02, "csi_delay": 2, "csi_period": 2, "harq_processes": 2}
BIASED = {"csi_bias_spread_db": 2}
LOG = {"snr_trace": 10 + 4 * np.sin(np.arange(400) / 7) + np.cos(np.arange(400)), "fading": "none"}
SLOT = MCS | {"joint": "none", "ofdm_symbols": 4, "cqi_table": 1}
#: These are stored with the observations that they met, so they owe nothing to today's link.
REPLAYED = {
    "planner, predictor": (solved(), RATE, TINY | JAKES),
    "planner, predictor, one-bit": (solved(), RATE_ONE_BIT, TINY | JAKES | {"cqi_table": 1}),
    "planner, outer loop": (solved(), RATE, TINY | BIASED),
    "planner, outer loop, one-bit": (solved(), RATE_ONE_BIT, TINY | BIASED),
    "planner, both": (solved(), RATE, ALONE | JAKES | BIASED),
    "planner, both, one-bit": (solved(), RATE_ONE_BIT, TINY | JAKES | BIASED),
    "planner, log": (solved(), RATE, ALONE | LOG),
    "planner, log, one-bit": (solved(), RATE_ONE_BIT, TINY | LOG),
    "planner, real bits": (solved(), RATE_ONE_BIT, SLOT | JAKES | BIASED),
    "amc, predictor": (named("amc_policy"), RATE, TINY | JAKES),
    "conventional, outer loop": (named("conventional_policy"), RATE_ONE_BIT, TINY | JAKES | BIASED),
    "ami tracker": (solved(), RATE_ONE_BIT, TINY | {"correlation": 0.8}),
    "sized olla": (named("olla_policy", 0.3, 0.5, 0.6), RATE_ONE_BIT, TINY | JAKES),
    "olla, predictor": (lambda env: harq_gym.olla_policy(env, predictor=True), RATE, TINY | JAKES),
    "sized olla, predictor": (
        lambda env: harq_gym.olla_policy(env, 0.3, 0.5, 0.6, predictor=True),
        RATE_ONE_BIT,
        TINY | LOG,
    ),
}


def olla_table(arguments, **options):
    env = gym.make(RATE, **arguments)
    mine = {"mine": harq_gym.olla_policy(env, 0.3, 0.5)}
    return harq_gym.compare(mine, env, steps=20_000, **options)


def olla_score(arguments):
    env = gym.make(RATE_ONE_BIT, **arguments)
    return harq_gym.simulate(harq_gym.olla_policy(env), env, 20_000)


#: Of these, every figure and every word that they held is checked.
WHOLE = {
    "planner": lambda: harq_gym.solve(gym.make(RATE_ONE_BIT, **ALONE | JAKES | BIASED)),
    "planner, log": lambda: harq_gym.solve(gym.make(RATE, **ALONE | LOG)),
    "planner, loss limit": lambda: harq_gym.solve(gym.make(RATE, **ALONE | JAKES), max_outage=0.03),
    "rates, loss limit": lambda: harq_gym.solve(gym.make(RATE, **TINY), max_outage=0.02),
    "table, loss limit": lambda: olla_table(TINY, max_outage=0.02),
    "table, planner, loss limit": lambda: olla_table(ALONE | JAKES, max_outage=0.03),
    "table, log": lambda: olla_table(ALONE | LOG),
    "score, episodes": lambda: olla_score(TINY | JAKES),
    "score, log": lambda: olla_score(TINY | LOG),
}
FIGURES = (
    "throughput", "outage", "reward", "error", "interval", "steps", "plain_throughput",
    "plain_error", "method", "bler", "episode_length", "delay", "exact", "upper_bound",
    "loss_penalty", "iterations",
)  # fmt: skip


def steps(env, count):
    """What the next steps return, under the actions that the environment's own space draws."""
    seen = []
    for _ in range(count):
        obs, reward, _, truncated, info = env.step(env.action_space.sample())
        seen.append(np.hstack([np.ravel(obs), reward, truncated, info["snr"], info["lost"]]))
        if truncated is True:
            env.reset()
    return np.array(seen)


def env_midway(shape, env_id, arguments):
    make, seed = VECTORS[shape]
    env = make(env_id, max_episode_steps=40, **arguments)
    env.action_space.seed(1)
    if seed is not None:
        env.reset(seed=seed)
        steps(env, 57)
    return env


def env_goes_on(shape, env):
    if shape == "unused":
        env.reset(seed=3)
    picture = str(env.render()).encode() if env.render_mode else b""
    seen = steps(env, 20 if getattr(env.unwrapped.link, "code", None) else 1100)
    return [sum(picture), *np.random.default_rng(0).random(len(seen)) @ seen]


def policy_goes_on(env_id, arguments, policy):
    """Its actions on a link with no code, whose trajectory owes nothing to a decoder's details."""
    if "code" in arguments:
        arguments = arguments | {"code": None, "blocklength": None, "decoding_spread": 0.25}
    with chdir(HERE / "recorded"):
        env = gym.make_vec(env_id, 8, **arguments)
    obs, state, actions = env.reset(seed=2)[0], None, []
    for step in range(25):
        action, state = policy.predict(obs, state, np.full(8, step == 0))
        decides = (obs[:, 0] > 0) | (env_id in (RATE, RATE_ONE_BIT))
        actions.append(action[decides].ravel())
        obs = env.step(action)[0]
    return np.concatenate(actions).tolist()


def result_goes_on(result):
    names = "throughput", "outage", "reward", "iterations", "steps", "exact", "snr_db"
    figures = [getattr(result, name) for name in names if hasattr(result, name)]
    if hasattr(result, "values"):
        figures += [result.values.sum(), result.states.sum(), result.distribution.max()]
    if hasattr(result, "rows"):
        figures += [result.rows[-1]["throughput"], printed_part(result)]
    return [*figures, getattr(result, "ergodic_capacity", 0)]


def printed_part(table):
    """Its length; or with rates, where tables have gained columns, the figures that it prints."""
    if table.rows[0]["rate"] is None:
        return sum(f"{row['throughput']:.4f}" in str(table) for row in table.rows)
    return len(str(table))


def policy_for(make, env_id, arguments):
    return make(gym.make(env_id, **arguments))


def with_observations(make, env_id, arguments):
    """A policy, and what it observes in 60 blocks on 8 lanes."""
    policy = policy_for(make, env_id, arguments)
    env = gym.make_vec(env_id, 8, **arguments)
    seen = [env.reset(seed=2)[0]]
    state = None
    for step in range(59):
        action, state = policy.predict(seen[-1], state, np.full(8, step == 0))
        seen.append(env.step(action)[0])
    return policy, np.array(seen)


def replay(stored):
    policy, seen = stored
    link = policy._task.link
    if link.code and link.cqi_table:
        # Such a CQI then stood for the SNR that it shows, as now only a value beside a CQI does.
        seen = np.array(seen)
        seen[..., policy._task.feedback.index("report")] += 2e-6
    state = None
    actions = []
    for step, obs in enumerate(seen):
        action, state = policy.predict(obs, state, np.full(len(obs), step == 0))
        actions.append(action)
    return np.ravel(actions).tolist()


def contents(result):
    """All that a result holds, by name, in JSON's values."""
    if hasattr(result, "rows"):
        rows = {row["policy"]: row for row in result.rows}
        held = {f"{name}: {key}": rows[name][key] for name in rows for key in rows[name]}
        held |= {
            f"prints {name}": f"{rows[name]['throughput']:.4f}" in str(result) for name in rows
        }
    else:
        held = {name: getattr(result, name) for name in FIGURES if hasattr(result, name)}
    if hasattr(result, "kind"):
        held["kind"] = result.kind.name
    return json.loads(json.dumps(held, default=np.generic.item))


CASES = {
    **{
        f"env {name}, {shape}": (partial(env_midway, shape, *env), partial(env_goes_on, shape))
        for name, env in ENVS.items()
        for shape in VECTORS
    },
    **{
        f"policy {name}": (partial(policy_for, *case), partial(policy_goes_on, *case[1:]))
        for name, case in POLICIES.items()
    },
    **{f"result {name}": (make, result_goes_on) for name, make in RESULTS.items()},
    **{
        f"policy {name}, replayed": (partial(with_observations, *case), replay)
        for name, case in REPLAYED.items()
    },
    **{f"whole {name}": (make, contents) for name, make in WHOLE.items()},
}


# Each further kind compiles kernels of its own.
QUICK = ("env default", "policy tabular", "policy planner, predictor")


def stored():
    for path in sorted(HERE.glob("pickles/*.zip")):
        with zipfile.ZipFile(path) as archive:
            for name, then in json.loads(archive.read("expected.json")).items():
                marks = [pytest.mark.slow] * (not name.startswith(QUICK))
                case = name, archive.read(name), then
                yield pytest.param(*case, id=f"{path.stem}, {name}", marks=marks)


STORED = [] if __name__ == "__main__" else list(stored())


@pytest.mark.parametrize(("name", "pickled", "then"), STORED)
def test_a_stored_pickle_goes_on_as_it_did(name, pickled, then):
    tolerance = 1e-6 if name.startswith("policy") else 1e-9  # actions are in single precision
    loaded = pickle.loads(pickled)
    again = pickle.loads(pickle.dumps(loaded))
    for each in (loaded, again):
        now = CASES[name][1](each)
        if isinstance(then, dict):  # later releases may add to it
            assert {key: now[key] for key in then} == then
        else:
            now = np.array(now, float)  # None becomes NaN
            expected = np.array(then, float)
            assert now == pytest.approx(expected, rel=tolerance, abs=tolerance, nan_ok=True)


@pytest.mark.parametrize(("name", "pickled", "then"), STORED)
def test_a_new_pickle_holds_only_versioned_records(name, pickled, then):
    from harq_gym._runtime import Stored

    ops = pickletools.genops(pickle.dumps(pickle.loads(pickled), protocol=2))
    names = [argument.split() for op, argument, _ in ops if op.name == "GLOBAL"]
    ours = [getattr(import_module(home), name) for home, name in names if home.startswith("harq_")]
    assert ours and all(issubclass(each, Stored) for each in ours)


def test_a_pickle_from_a_later_release_is_refused():
    state = harq_gym.Link().__getstate__() | {"harq_gym_format": 99}
    with pytest.raises(harq_gym.InputError, match="format 99"):
        object.__new__(harq_gym.Link).__setstate__(state)


if __name__ == "__main__":
    expected = {}
    with (
        zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_LZMA) as archive,
        chdir(HERE / "recorded"),
        warnings.catch_warnings(action="ignore"),
    ):
        for name, (make, goes_on) in CASES.items():
            with suppress(TypeError, AttributeError, gym.error.NameNotFound):  # not released
                thing = make()
                if name.startswith("policy"):
                    goes_on(thing)  # some solve their link on first use
                archive.writestr(name, pickle.dumps(thing))
                expected[name] = goes_on(thing)
        archive.writestr("expected.json", json.dumps(expected))
    print("left out:", sorted(CASES.keys() - expected.keys()))
