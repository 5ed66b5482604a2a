"""Does the gain hold on 5G transport blocks? The manual's picture and tables.

python benchmarks/transport_blocks.py picture [FILE]   # 20 minutes of one core
python benchmarks/transport_blocks.py table            # 10 minutes
python benchmarks/transport_blocks.py others           # 5 minutes
python benchmarks/transport_blocks.py times            # 4 minutes, on an idle machine
"""

import argparse
import os
import sys
import tempfile
import time
from itertools import product
from pathlib import Path
from typing import Any

import gymnasium as gym
from fresh_process import UNCACHED

import harq_agents
import harq_gym
from harq_gym.plots import style

MULTI_BIT, ONE_BIT = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
LINK: dict[str, Any] = {"code": "ldpc", "mcs_table": 1}
FEEDBACK: dict[str, tuple[str, dict[str, Any]]] = {
    "AMI, free start": (MULTI_BIT, {}),
    "ACK/NACK, NR versions": (ONE_BIT, {"redundancy": "nr"}),
}
SNRS_DB = (4, 10, 16, 22)
BASELINES = {
    "OLLA": harq_gym.olla_policy,
    "tuned OLLA": harq_gym.tuned_olla_policy,
    "conventional HARQ": harq_gym.conventional_policy,
}
OTHERS = [
    {"blocklength": 96, "snr_db": 6, "csi_correlation": 0.98},
    {"mcs_table": 2, "blocklength": 1000, "snr_db": 24, "csi_correlation": 0.7},
]


def made(feedback: str, **link: Any) -> Any:
    env_id, more = FEEDBACK[feedback]
    return gym.make(env_id, **LINK | more | link)


def learned(snr_db: float) -> harq_gym.Score:
    with tempfile.TemporaryDirectory() as scratch:
        link, out = LINK | {"snr_db": snr_db}, Path(scratch, "run")
        agent = harq_agents.train("fitted-q", MULTI_BIT, link, seed=0, out=out, curve_points=0)
    return harq_gym.evaluate(agent, gym.make(MULTI_BIT, **agent.env_kwargs))


def scores_at(snr_db: float) -> dict[str, harq_gym.Score]:
    envs = {name: made(name, snr_db=snr_db) for name in FEEDBACK}
    plain = next(iter(envs.values()))
    scores = {name: harq_gym.evaluate(make(plain), plain) for name, make in BASELINES.items()}
    for name, env in reversed(envs.items()):
        scores[f"planner: {name}"] = harq_gym.evaluate(harq_gym.optimal_policy(env), env)
    scores["fitted-q: AMI, free start"] = learned(snr_db)
    figures = {name: f"{s.throughput:.3f} +/- {s.error:.3f}" for name, s in scores.items()}
    print(snr_db, figures, file=sys.stderr, flush=True)
    return scores


def picture(path: Path) -> None:
    by_snr = [scores_at(snr_db) for snr_db in SNRS_DB]
    with style.styled():
        left, right = (figure := style.new_figure(10.5, 4.7)).subplots(1, 2)
        for index, name in enumerate(by_snr[0]):
            look = style.series(index, markers=True) | {"capsize": 3}
            own = [(each[name], each["tuned OLLA"].throughput) for each in by_snr]
            figures = [(score.throughput, score.error) for score, _ in own]
            left.errorbar(SNRS_DB, *zip(*figures, strict=True), label=name, **look)
            gains = [(100 * (s.throughput / olla - 1), 100 * s.error / olla) for s, olla in own]
            right.errorbar(SNRS_DB, *zip(*gains, strict=True), **look)
        left.set(xlabel="mean SNR (dB)", ylabel="throughput (bits per channel use)", ylim=(0, None))
        right.set(xlabel="mean SNR (dB)", ylabel="gain over tuned OLLA (%)")
        figure.suptitle("MCS table 1, 264 symbols, K=2, csi_correlation=0.9, with 95% intervals")
        figure.legend(loc="outside lower center", ncols=3)
        style.save(figure, path)


def table(links: list[dict[str, Any]], baselines: dict[str, Any]) -> None:
    names = ["Link", "Feedback", *baselines, "Planner", "Predicted", "Gain"]
    print(f"| {' | '.join(names)} |\n" + "| --- " * len(names) + "|")
    for link in links:
        for feedback in FEEDBACK:
            env = made(feedback, **link)
            plain = {name: harq_gym.evaluate(make(env), env) for name, make in baselines.items()}
            count = harq_gym.evaluate((best := harq_gym.solve(env)).policy, env)
            figures: list[Any] = [*plain.values(), count, best]
            cells = [f"{each.throughput:.3f}" for each in figures]
            gain = count.throughput / plain["tuned OLLA"].throughput - 1
            name = ", ".join(f"{key}={value}" for key, value in link.items())
            line = [f"`{name}`", feedback, *cells, f"{gain:.1%}"]
            print(f"| {' | '.join(line)} |", flush=True)


def times() -> None:
    os.environ.update(UNCACHED)
    harq_gym.solve(gym.make(MULTI_BIT, **LINK, blocklength=96, joint="none"))  # compiles
    for K, feedback in product((2, 4), FEEDBACK):
        start = time.perf_counter()
        harq_gym.solve(made(feedback, max_rounds=K))
        print(f"K={K}, {feedback}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=("picture", "table", "others", "times"))
    parser.add_argument("file", nargs="?", type=Path, default="transport-blocks.png")
    args = parser.parse_args()
    if args.what == "picture":
        picture(args.file)
    elif args.what == "table":
        table([{"max_rounds": 2}, {"max_rounds": 4}], BASELINES)
    elif args.what == "others":
        table(OTHERS, {"tuned OLLA": harq_gym.tuned_olla_policy})
    else:
        times()
