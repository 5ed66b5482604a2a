"""The rate environments keep their seeded trajectories, their solved values and their baselines.

Running this file as a script writes `recorded/rates.json`. The trajectories there are also those of
commit 5324ca1, apart from the slot, which that release did not have.
"""

import json
import warnings
from contextlib import chdir
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import harq_gym

RECORDED = Path(__file__).parent / "recorded"
AMI, ACK = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
BITS = {"code": "ldpc", "mcs_table": 1, "blocklength": 96, "snr_db": 12}
FEW_RATES = {"rates": [1, 2.5, 4, 6], "snr_db": 12}
ENVS = {
    "default": (AMI, {}),
    "four rounds": (AMI, {"max_rounds": 4, "joint": "both", "loss_penalty": 2, "snr_db": 8}),
    "history": (ACK, {"history": 2, "actions": "discrete", "csi_correlation": 0.5}),
    "rate alone": (ACK, {"joint": "none", "max_rounds": 3, "snr_spread_db": 4, "show_snr": True}),
    "trace": (ACK, {"snr_trace": "snrs.txt", "trace_hold": 7, "history": 1}),
    "soft": (AMI, {"decoding_spread": 0.4, "modulation": "64qam", "actions": "scores"}),
    "transport blocks": (AMI, BITS | {"max_rounds": 3}),
    "NR's transport blocks": (ACK, BITS | {"redundancy": "nr"}),
    "a slot's transport blocks": (ACK, BITS | {"redundancy": "nr", "ofdm_symbols": 8}),
}


def trajectory(env, seed):
    """A weighted sum of each thing that the steps return, which any changed number would move."""
    env.action_space.seed(1)
    weights = np.random.default_rng(2)
    sums = {"first obs": float(np.sum(env.reset(seed=seed)[0]))}
    for _ in range(130 if env.unwrapped.link.code else 1100):
        obs, reward, _, truncated, info = env.step(env.action_space.sample())
        returned = {"obs": obs, "reward": reward, "truncated": truncated} | info
        for name in sorted(returned):
            if not name.startswith(("_", "final")):
                weighted = returned[name] * weights.random(np.shape(returned[name]))
                sums[name] = sums.get(name, 0) + float(np.sum(weighted))
        if truncated is True:
            env.reset()
    return sums


def trajectories(env_id, arguments):
    arguments = arguments | {"max_episode_steps": 50}
    runs = {
        "single": trajectory(gym.make(env_id, **arguments), 3),
        "vector": trajectory(gym.make_vec(env_id, 11, **arguments), 4),
        "seed per lane": trajectory(gym.make_vec(env_id, 3, **arguments), [5, 6, 7]),
    }
    return {f"{run}, {name}": value for run in runs for name, value in runs[run].items()}


def figures(result):
    names = "throughput", "outage", "bler", "delay"
    return {name: getattr(result, name) for name in names}


def solved(env_id, **arguments):
    return figures(harq_gym.solve(gym.make(env_id, **arguments)))


def counted(make_policy, env_id, **arguments):
    env = gym.make(env_id, **arguments)
    return figures(harq_gym.simulate(make_policy(env), env, 8000, seed=1))


SIZED_OLLA = partial(harq_gym.olla_policy, target_bler=0.3, step_db=0.2, retransmission=0.3)
CASES = {
    **{f"steps, {name}": partial(trajectories, *env) for name, env in ENVS.items()},
    "solved, default": partial(solved, AMI),
    "solved, three rounds": partial(solved, AMI, max_rounds=3, loss_penalty=2, rates=[2, 5]),
    "solved, soft": partial(solved, AMI, decoding_spread=0.3, modulation="64qam", **FEW_RATES),
    "solved, rate alone": partial(solved, ACK, joint="none", max_rounds=3),
    "solved, one-bit": partial(solved, ACK, **FEW_RATES),
    "planned, transport blocks": partial(solved, AMI, **BITS),
    "planned, NR's transport blocks": partial(solved, ACK, redundancy="nr", **BITS),
    "OLLA": partial(counted, harq_gym.olla_policy, AMI, max_rounds=4),
    "OLLA, one round": partial(counted, harq_gym.olla_policy, AMI, max_rounds=1),
    "sized OLLA": partial(counted, SIZED_OLLA, AMI, max_rounds=4),
    "sized OLLA, one-bit": partial(counted, SIZED_OLLA, ACK, max_rounds=3),
    "sized OLLA, transport blocks": partial(counted, SIZED_OLLA, ACK, ofdm_symbols=8, **BITS),
}
SLOW = ("transport blocks", "three rounds", "solved, one-bit", "soft")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * name.endswith(SLOW)) for name in CASES]
)
@pytest.mark.usefixtures("without_credit", "no_rivals")
@pytest.mark.long_cases("planned, NR's transport blocks")
def test_it_is_as_recorded(name, monkeypatch):
    monkeypatch.chdir(RECORDED)
    recorded = json.loads(Path("rates.json").read_text())[name]
    # The solver computes in single precision, which processors round differently.
    tolerance = 1e-4 if name.startswith(("solved", "planned")) else 1e-9
    assert CASES[name]() == pytest.approx(recorded, rel=tolerance, abs=tolerance)


if __name__ == "__main__":
    with chdir(RECORDED), warnings.catch_warnings(action="ignore"):
        values = {name: case() for name, case in CASES.items()}
        Path("rates.json").write_text(json.dumps(values, indent=0) + "\n")
