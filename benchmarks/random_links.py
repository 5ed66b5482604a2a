"""Does what `solve` and `evaluate` say agree with a plain count, all over the support matrix?

    python benchmarks/random_links.py results.jsonl [--links 300] [--seed 0] [--planners]

Links are drawn at random, and edge values are drawn often: a rate at the constellation's top, one
rate, K=1, very low and very high SNRs, correlations of 0 and near 1, and the longest delays. Each
link is solved, and its policies are counted in the environment with no help from the solver. With
rates, the best policy is also held against every baseline of its table. Every disagreement is
printed. A link takes up to a minute, and a stopped run resumes from its file.

`--planners` draws only links that are hard for the planner, and checks only their tables. They have
logs that change or are short, CQIs that stand at their top, long periods, and limits on outage.
In its place, `--deadlines` draws links with a deadline, and checks their energy and outage.
"""

import argparse
import json
import reprlib
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
from link_checks import deadline_check, disagreements, table_check
from link_draws import Arguments, deadline_link, planner_link, random_link

from harq_gym.interop import task_of
from harq_gym.solvers.methods import lacks_solver


def checked(seed: int, number: int, draw: Any) -> dict[str, Any]:
    env_id, arguments = draw(seed, number)
    link = {"seed": seed, "number": number, "env_id": env_id, "arguments": arguments}
    started = time.process_time()
    found: Arguments = {"disagreements": []}
    try:
        with warnings.catch_warnings(action="ignore"):
            if draw is deadline_link:
                found = deadline_check(env_id, arguments)
            elif why := lacks_solver(task_of(gym.make(env_id, **arguments))):
                return link | found | {"refused": why}
            elif "Rate" in env_id:
                found = table_check(env_id, arguments)
            if draw is random_link:
                found["disagreements"] += disagreements(env_id, arguments)
    except Exception as error:  # a late refusal too
        found["disagreements"].append(f"{type(error).__name__}: {error}")
    return link | found | {"seconds": round(time.process_time() - started, 1)}


def report(rows: Sequence[dict[str, Any]]) -> None:
    failed = [row for row in rows if row["disagreements"]]
    for row in failed:
        arguments = (f"{name}={reprlib.repr(each)}" for name, each in row["arguments"].items())
        print(row["number"], row["env_id"], *arguments)
        print(*(f"    {sentence}" for sentence in row["disagreements"]), sep="\n")
    print(f"{len(failed)} of {len(rows)} links disagree with a count")
    sys.exit(bool(failed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path, help="a file of one line per link, made or resumed")
    parser.add_argument("--links", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--planners", dest="draw", action="store_const", const=planner_link)
    kinds.add_argument("--deadlines", dest="draw", action="store_const", const=deadline_link)
    args = parser.parse_args()

    args.results.touch()
    rows = [json.loads(line) for line in args.results.read_text().splitlines()]
    done = {row["number"]: row for row in rows if row["seed"] == args.seed}
    for number in range(args.links):
        if number not in done:
            done[number] = checked(args.seed, number, args.draw or random_link)
            with args.results.open("a") as file:
                file.write(json.dumps(done[number]) + "\n")
    report([done[number] for number in range(args.links)])


if __name__ == "__main__":
    main()
