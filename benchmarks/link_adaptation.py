"""Does the gain survive link adaptation? The manual's picture, and its table by K.

python benchmarks/link_adaptation.py               # the table, on an idle machine
python benchmarks/link_adaptation.py picture.png
"""

import os
import resource
import sys
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
from fresh_process import UNCACHED

import harq_gym
from harq_gym.plots import style

MULTI_BIT, ONE_BIT = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
SNRS_DB, CORRELATIONS = range(0, 31, 3), (0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995)
BASELINES = {
    "OLLA": harq_gym.olla_policy,
    "tuned OLLA": harq_gym.tuned_olla_policy,
    "conventional HARQ": harq_gym.conventional_policy,
}
OPTIMA = {"time sharing, ACK/NACK alone": ONE_BIT, "time sharing, optimum": MULTI_BIT}


def throughputs(**link: Any) -> dict[str, float]:
    env: Any = gym.make(MULTI_BIT, **link)
    found = {name: harq_gym.evaluate(make(env), env) for name, make in BASELINES.items()}
    best = {name: harq_gym.solve(gym.make(env_id, **link)) for name, env_id in OPTIMA.items()}
    scores: dict[str, Any] = {**found, **best}
    figures = {name: each.throughput for name, each in scores.items()}
    print(link, {name: round(value, 3) for name, value in figures.items()}, file=sys.stderr)
    return figures | {"ergodic capacity": env.unwrapped.link.ergodic_capacity}


def draw(path: Path) -> None:
    by_snr = [throughputs(snr_db=snr_db) for snr_db in SNRS_DB]
    by_rho = [throughputs(csi_correlation=rho) for rho in CORRELATIONS]
    with style.styled():
        left, right = (figure := style.new_figure(10.5, 4.7)).subplots(1, 2)
        for index, name in enumerate(by_snr[0]):
            is_limit = name == "ergodic capacity"
            look = {"color": style.GREY, "lw": 1} if is_limit else style.series(index, markers=True)
            left.plot(SNRS_DB, [each[name] for each in by_snr], label=name, **look)
            gains = [100 * (each[name] / each["tuned OLLA"] - 1) for each in by_rho]
            right.plot(CORRELATIONS, gains, **look)
        left.set(xlabel="mean SNR (dB)", ylabel="throughput (bits per channel use)", ylim=(0, None))
        right.set(xlabel="csi_correlation", ylabel="gain over tuned OLLA (%)")
        left.set_title("K=2, csi_correlation=0.9")
        right.set_title("K=2, 16 dB")
        figure.legend(loc="outside lower center", ncols=3)
        style.save(figure, path)


def table() -> None:
    names = "Conventional", "ACK/NACK alone", "Optimum", "`error`", "Counted", "Seconds", "GB"
    print(f"| K | {' | '.join(names)} |\n" + "| --- " * 8 + "|")
    harq_gym.solve(gym.make(MULTI_BIT, rates=[1.0]))  # so that compiling is not timed
    for K in (2, 3, 4):
        env, start = gym.make(MULTI_BIT, max_rounds=K), time.process_time()
        best = harq_gym.solve(env)
        seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF)
        plain = harq_gym.evaluate(harq_gym.conventional_policy(env), env).throughput
        blind = harq_gym.solve(gym.make(ONE_BIT, max_rounds=K)).throughput
        run = harq_gym.simulate(best.policy, env, 8_000_000)
        cells = [f"{value:.3f}" for value in (plain, blind, best.throughput, best.error)]
        cells += [f"{run.throughput:.3f} +/- {run.error:.3f}", f"{seconds:.1f}"]
        print(f"| {K} | {' | '.join(cells)} | {peak.ru_maxrss / 1e6:.1f} |", flush=True)


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    if sys.argv[1:]:
        draw(Path(sys.argv[1]))
    else:
        table()
