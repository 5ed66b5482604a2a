"""Copy each task's best run from a benchmark into the package.

python benchmarks/ship_agents.py DIR [--tasks NAME ...]
"""

import argparse
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

from fresh_process import UNCACHED

from harq_agents.run_folder import slim_copy
from harq_agents.shipped import FOLDER
from harq_gym import TASKS
from harq_train.benchmark.learners import is_own
from harq_train.benchmark.runs import grouped
from harq_train.benchmark.store import Store
from harq_train.benchmark.summary import summarise


def ship(store: Store, runs: list[dict[str, Any]], package: Path) -> None:
    package.mkdir(parents=True, exist_ok=True)
    for task, of_task in grouped(runs, lambda run: run["task"]).items():
        best = max(of_task, key=lambda run: run["gap_closed"])
        with tempfile.TemporaryDirectory() as scratch:  # a failed copy leaves the old agent
            slim_copy(store.folder(best), Path(scratch, task))
            shutil.rmtree(package / task, ignore_errors=True)
            shutil.move(Path(scratch, task), package)
        print(f"{task}: {best['agent']} seed {best['seed']}, {best['gap_closed']:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("benchmark", type=Path, help="the --out of `harq-gym benchmark`")
    parser.add_argument("--into", type=Path, default=FOLDER, help="(default: the package)")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS, help="(default: all)")
    args = parser.parse_args()
    store = Store(args.benchmark)
    runs = [
        run
        for run in summarise(store)["runs"]
        if run["task"] in args.tasks and run["gap_closed"] is not None and not is_own(run["agent"])
    ]
    if not runs:
        parser.exit(1, f"{args.benchmark} holds no finished runs\n")
    ship(store, runs, args.into)


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    main()
