"""Copy each task's best run from a benchmark into the package, and print the results as Markdown.

python benchmarks/ship_agents.py DIR
"""

import argparse
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from fresh_process import UNCACHED

from harq_agents.run_folder import slim_copy
from harq_train.benchmark.cells import cells, speed_groups, speed_tables
from harq_train.benchmark.runs import grouped
from harq_train.benchmark.store import Store
from harq_train.benchmark.summary import summarise
from harq_train.cli.policies import SHIPPED

SCORES = {
    "runs": "Runs",
    "gap_closed": "Gap closed",
    "gap_closed_interval": "95% interval",
    "throughput": "Throughput",
    "steps": "Steps",
    "cpu_seconds": "CPU s",
}
REFERENCES = {
    "conventional": "Conventional",
    "unique_action": "Unique action",
    "best": "Optimum or best known",
    "upper_bound": "Upper bound",
}


def ship(store: Store, results: dict[str, Any], package: Path) -> None:
    package.mkdir(parents=True, exist_ok=True)
    for task, runs in grouped(results["runs"], lambda run: run["task"]).items():
        best = max(runs, key=lambda run: run["throughput"])
        with tempfile.TemporaryDirectory() as scratch:  # a failed copy leaves the old agent
            slim_copy(store.folder(best), Path(scratch, task))
            shutil.rmtree(package / task, ignore_errors=True)
            shutil.move(Path(scratch, task), package)
        print(
            f"{task}: {best['agent']} seed {best['seed']}, {best['throughput']:.4f}",
            file=sys.stderr,
        )


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def figure(throughput: float | None) -> str:
    return "-" if throughput is None else f"{throughput:.4f}"


def tables(results: dict[str, Any]) -> Iterable[str]:
    yield markdown(
        ["Task", *REFERENCES.values()],
        (
            [name, *(figure(task["references"][key]) for key in REFERENCES)]
            for name, task in results["tasks"].items()
            if task["references"]
        ),
    )
    # Throughputs of different links do not average to anything meaningful.
    overall = {key: title for key, title in SCORES.items() if key != "throughput"}
    for part, first, columns in (("overall", "family", overall), ("summary", "task", SCORES)):
        yield markdown(
            [first.title(), "Agent", *columns.values()],
            (
                [row[first], row["agent"], *map(cells(row).__getitem__, columns)]
                for row in results[part]
            ),
        )
    for name, rows in speed_groups(results["speed"], with_tasks=True).items():
        for title, (header, *lines) in speed_tables(rows).items():
            yield f"{name}. {title}\n\n{markdown(header, lines)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("benchmark", type=Path, help="the --out of `harq-gym benchmark`")
    parser.add_argument("--into", type=Path, default=SHIPPED, help="(default: the package)")
    args = parser.parse_args()
    store = Store(args.benchmark)
    results = summarise(store)
    if not results["tasks"]:
        parser.exit(1, f"{args.benchmark} holds no finished runs\n")
    ship(store, results, args.into)
    print("\n".join(tables(results)), end="")


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    main()
