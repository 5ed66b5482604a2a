"""Does `solve`'s error cover the truth on random links? About half an hour, and resumable.

    python benchmarks/error_sweep.py results.jsonl [--links 200] [--seed 0] [--steps 200000]

Each link's reward is held against a finer solve, a plain count of its policy in the environment,
and `evaluate` of that policy. The last two have errors of their own, which are allowed for: four
standard errors for the count. Every link that fails is printed.
"""

import argparse
import json
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from fresh_process import UNCACHED

from harq_gym import Link, evaluate, simulate, solve
from harq_gym.envs.task import Task
from harq_gym.mdp.grid import DEFAULT_TOLERANCE
from harq_gym.mdp.nodes import first_nodes
from harq_gym.mdp.search import solve_interpolated
from harq_gym.solvers.refinement import Acting, Refined, measure, model_on, next_level

CHECKS = ("finer", "count", "evaluate")
KINDS = ("rayleigh", "rician", "nakagami", "qam", "soft", "few values", "whole dB", "none")
KIND_WEIGHTS = (0.2, 0.17, 0.08, 0.23, 0.12, 0.1, 0.05, 0.05)
ROUNDS = (2, 3, 4, 6, 8)
ROUND_WEIGHTS = (0.4, 0.33, 0.21, 0.03, 0.03)


def random_link(seed: int, number: int) -> dict:
    """Arguments of `Link`, with measured SNRs in `values`."""
    rng = np.random.default_rng([seed, number])
    kind = rng.choice(KINDS, p=KIND_WEIGHTS)
    rate = round(float(2 ** rng.uniform(0, 3.6)), 1)
    link: dict = {
        "max_rounds": int(rng.choice(ROUNDS, p=ROUND_WEIGHTS)),
        "joint": str(rng.choice(["ts", "sc", "both"], p=[0.55, 0.38, 0.07])),
        "loss_penalty": round(rate * rng.uniform(0, 3), 1) if rng.random() < 0.15 else 0.0,
    }
    if kind == "qam":
        name, bits = [("qpsk", 2), ("16qam", 4), ("64qam", 6)][rng.integers(3)]
        link["modulation"] = name
        rate = bits * float(rng.choice([0.6, 0.9, 1, 1.25, 1.5, 2]))
    elif kind in ("rician", "nakagami"):
        link |= {"fading": str(kind), "fading_shape": round(10 ** rng.uniform(0, 1.9), 1)}
    elif kind == "soft":
        link["decoding_spread"] = round(rate * rng.uniform(0.01, 0.12), 2)
    elif kind == "few values":
        link["values"] = rng.normal(10, 5, rng.integers(2, 9)).round(1).tolist()
    elif kind == "whole dB":
        link["values"] = rng.normal(10, rng.uniform(2, 7), 300).round().tolist()
    if kind == "none" or (kind == "soft" and rng.random() < 0.2):
        link["fading"] = "none"
    # From a capacity that needs all the rounds to one that needs one.
    capacity = rate * rng.uniform(0.9 / link["max_rounds"], 1.25)
    return link | {"rate": round(rate, 2), "snr_db": round(10 * np.log10(2**capacity - 1), 1)}


def built(arguments: dict, folder: str) -> Link:
    arguments = dict(arguments)
    if values := arguments.pop("values", None):
        np.save(path := Path(folder) / "snr.npy", values)
        arguments |= {"snr_file": path, "snr_unit": "db"}
    return Link(**arguments)


def finer(link: Link, best: Any) -> tuple[float, float]:
    """What a finer model's policy earns, and the half-width of that. The optimum is no lower."""
    task = Task(link)
    K = link.max_rounds
    settled = 1e-5 * link.rate
    if best.method == "corrected":
        level = best._optimum
        counts = [int(level.model.states.cells * (8 if K == 2 else 2 if K < 5 else 1.5))]
    else:
        level = solve_interpolated(model_on(link, first_nodes(link, 24), K), None, None, settled)
        counts = [96, 1024] if K == 2 else [max(96 if K < 5 else 56, level.model.states.cells + 8)]
    for count in counts:
        level = next_level(task, level, count, 50 * settled)
    real, _ = measure(task, Refined.unchecked(task, level, Acting(0)), best.error / 4)
    return real.run.reward(link.loss_penalty), real.half_width


def measured(link: Link, steps: int) -> dict:
    start = time.process_time()
    best = solve(link)
    row = {"reward": best.reward, "error": best.error, "seconds": time.process_time() - start}
    count = simulate(best.policy, link, steps, use_regret=False)
    score = evaluate(best.policy, link)
    # Their errors are the throughput's. A lost packet costs its bits and the penalty.
    scale = 1 + link.loss_penalty / link.rate
    # Without fading all 64 lanes are alike, and their spread misses the packets left at the end.
    unfinished = 2 * link.rate * 64 / steps if link.fading == "none" else 0.0
    return row | {
        "refined": best.method == "corrected",
        "finer": finer(link, best),
        "count": (count.reward, (4 / 1.96 * count.error + unfinished) * scale),
        "evaluate": (score.reward, score.error * scale),
    }


def report(rows: list[dict]) -> None:
    def tolerance(row: dict) -> float:
        return DEFAULT_TOLERANCE * max(row["link"]["rate"], -row["reward"])

    def distance(row: dict, check: str) -> float:
        return max(abs(row[check][0] - row["reward"]) - row[check][1], 0.0)

    seconds = [row["seconds"] for row in rows]
    print(
        f"{len(rows)} links, {sum(row['refined'] for row in rows)} refined. "
        f"Seconds to solve: median {np.median(seconds):.1f}, most {max(seconds):.0f}."
    )
    failures = {"is above the tolerance": [row for row in rows if row["error"] > tolerance(row)]}
    for name in CHECKS:
        failures[f"does not cover {name}"] = [r for r in rows if distance(r, name) > r["error"]]
    for title, failed in failures.items():
        print(f"error {title}: {len(failed)}")
        for row in failed:
            link = {name: value for name, value in row["link"].items() if name != "values"}
            others = (f"{name} {row[name][0]:.6f} +/- {row[name][1]:.1e}" for name in CHECKS)
            print(f"  {row['number']} {link}, {len(set(row['link'].get('values', ())))} values")
            print(f"    {row['reward']:.6f} +/- {row['error']:.1e}; {', '.join(others)}")


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path, help="a file of one line per link, made or resumed")
    parser.add_argument("--links", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=200_000)
    args = parser.parse_args()

    args.results.touch()
    lines = args.results.read_text().splitlines(keepends=True)
    args.results.write_text("".join(lines := [line for line in lines if line.endswith("\n")]))
    done = {row["number"]: row for row in map(json.loads, lines) if row["seed"] == args.seed}
    with tempfile.TemporaryDirectory() as folder:
        for number in sorted(set(range(args.links)) - done.keys()):
            link = random_link(args.seed, number)
            done[number] = {"seed": args.seed, "number": number, "link": link}
            done[number] |= measured(built(link, folder), args.steps)
            with args.results.open("a") as file:
                file.write(json.dumps(done[number]) + "\n")
            print(f"{len(done)} of {args.links}", flush=True)
    report([row for number, row in done.items() if number < args.links])
