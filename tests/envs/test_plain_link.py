"""The fast environments do what `docs/plain_link.py` says, block for block."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

PLAIN = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "plain_link.py"))
IDS = [f"MultiPacketHARQ{kind}-v0" for kind in ("", "OneBit", "Rate", "RateOneBit")]
MODES = "1p", "drop", "ts", "sc"
# TS 38.214, table 5.2.2.1-3: the bits a symbol and the code rate times 1024 of CQIs 1 to 15.
TABLE_2 = [
    (2, 78), (2, 193), (2, 449), (4, 378), (4, 490), (4, 616), (6, 466), (6, 567),
    (6, 666), (6, 772), (6, 873), (8, 711), (8, 797), (8, 885), (8, 948),
]  # fmt: skip


def random_link(env_id, rng):
    link = {"max_rounds": int(rng.integers(1, 6)), "snr_db": rng.uniform(4, 20), "joint": "both"}
    link["loss_penalty"] = float(rng.choice([0, 2.5]))
    if "OneBit" in env_id:
        link["history"] = 2
    if "Rate" not in env_id:
        return link | {"rate": rng.uniform(0.5, 8)}
    link["rates"] = rng.permutation([0.7, 2, 3.3, 5, 8]).tolist()
    return link | {"harq_processes": int(rng.choice([1, 2, 5, 16]))}


def past_block(info, report, highest_rate):
    new_rate = info["rate_head" if info["mode"] == 0 else "rate_next"] if report else 0
    past = {"mode": (info["mode"] + 1) / 4, "report": report}
    past["rate"] = new_rate / highest_rate * (info.get("rate_index", -1) >= 0)
    return past | {name: float(info[name]) for name in ("p", "ack_head", "ack_next")}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("env_id", IDS)
def test_every_block_of_two_episodes_is_the_same(env_id, seed):
    rng = np.random.default_rng([seed, IDS.index(env_id)])
    link = random_link(env_id, rng)
    env = gym.make(env_id, **link).unwrapped
    rates, processes = link.get("rates") or [link["rate"]], link.get("harq_processes", 1)
    for reset_seed in (seed, None):
        plain = PLAIN["PlainLink"](rates, link["max_rounds"], link["loss_penalty"], processes)
        obs, blocks = env.reset(seed=reset_seed)[0], []
        for _ in range(203):
            action = rng.uniform(-1.1, 1.1, env.action_space.shape).astype(np.float32)
            mode, p, rate = (*env.decode(action), rates[0])[:3]
            seen = dict(zip(env.observation_names, obs, strict=True))
            obs, reward, _, _, info = env.step(action)

            expected = plain.observation(info.get("report"))
            for ago, block in enumerate(blocks[-processes::-processes][:2], 1):
                expected |= {f"{name}_{ago}": value for name, value in block.items()}
            assert seen == pytest.approx({name: expected.get(name, 0) for name in seen}, abs=1e-6)
            blocks.append(past_block(info, expected.get("report"), max(rates)))

            outcome = vars(plain.step(MODES[mode], p, rate, info["snr"]))
            assert reward == pytest.approx(outcome.pop("reward"))
            assert {name: info[name] for name in outcome} == outcome


@pytest.mark.parametrize("lanes", [1, 300])
@pytest.mark.parametrize(
    ("channel", "delay", "period", "bias_db", "has_cqi"),
    [
        ({"correlation": 0.9}, 1, 1, 0, False),
        ({"correlation": 0.5}, 64, 1, -2.5, True),
        ({"doppler": 0.05}, 4, 7, 3, True),
        ({"doppler": 0.4}, 9, 320, 0, False),
        ({"snr_trace": np.arange(97) % 31 - 8.3, "fading": "none"}, 3, 2, 1, True),
        ({"snr_trace": np.arange(50) % 23, "doppler": 0.1}, 5, 3, 0, False),
    ],
)
def test_the_report_is_an_earlier_snr(lanes, channel, delay, period, bias_db, has_cqi):
    csi = {"csi_delay": delay, "csi_period": period, "csi_bias_db": bias_db}
    env = gym.make_vec(IDS[2], lanes, cqi_table=2 if has_cqi else None, **channel, **csi)
    efficiencies = [bits * rate / 1024 for bits, rate in TABLE_2] if has_cqi else []
    obs, snrs = env.reset(seed=0)[0], []
    for block in range(700):
        shown = obs[-1, env.observation_names.index("report")]
        obs, *_, info = env.step(np.zeros((lanes, 2), np.float32))
        snrs.append(info["snr"][-1])
        if block >= delay:
            report = PLAIN["report_before"](block, snrs, delay, period, bias_db, efficiencies)
            assert info["report"][-1] == pytest.approx(report, rel=5e-4 if has_cqi else 1e-9)
            assert 110 * shown - 40 == pytest.approx(max(10 * np.log10(report), -40), abs=3e-3)
