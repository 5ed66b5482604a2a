"""Our published results: `results.jsonl` beside this file, with a line for each job."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from harq_train.benchmark.runs import FIGURES, Run, caveat_of, gap_closed, in_order
from harq_train.benchmark.store import Store

_FILE = Path(__file__).with_name("results.jsonl")


class Published(Store):
    """Reads as a benchmark's folder does, so that the same code summarises both."""

    def __init__(self, file: Path = _FILE) -> None:
        super().__init__(file.parent)
        self._file = file
        jobs = map(json.loads, file.read_text("utf-8").splitlines())
        self._jobs = {self.folder(job): job for job in jobs}

    def take_in(self, jobs: Iterable[dict[str, Any]]) -> None:
        """These replace those of the same track, task, agent and seed. Curves are left out."""
        for job in jobs:
            self._jobs[self.folder(job)] = {key: job[key] for key in job if key != "curve"}
        lines = (json.dumps(self._jobs[folder]) + "\n" for folder in sorted(self._jobs))
        self._file.write_text("".join(lines), "utf-8", newline="\n")

    def _folders(self, pattern: str) -> Iterable[Path]:
        return (folder for folder in self._jobs if folder.match(pattern))

    def _read(self, folder: Path) -> Any:
        job = self._jobs[folder]
        return {"curve": []} | job if "agent" in job else job


def published() -> list[dict[str, Any]]:
    """Return our published results, with one row for each run.

    Returns:
        A list of dictionaries, which `pandas.DataFrame` takes as it is. Each has these keys:

        - `task`, `agent`, `seed`, and `track`, which is "final" or "speed";
        - `gap_closed`: the score, or None for a run that lost more packets than its task allows;
        - `throughput` or on a deadline task `energy_db`, with None for the other, and its `error`;
        - `outage`, which is None in older runs of the speed track;
        - `steps`, the blocks that it learned from, and `cpu_seconds`;
        - `recipe`, its hyperparameters, and `caveat`: None, or how it departs from the algorithm
          that it is named after;
        - `trials`: on the speed track, a dictionary of figures for each budget, of which the row's
          own are those of the largest. On the final track it is empty.

    Example:
        >>> from harq_train.benchmark import published
        >>> runs = [run for run in published() if run["task"] == "k2-ts-10db"]
        >>> sorted({run["track"] for run in runs})
        ['final', 'speed']
    """
    store = Published()
    references = store.references()
    runs = in_order([*store.runs(), *store.speed_runs()])
    return [_row(run, references[run["task"]]) for run in runs]


def _row(run: Run, reference: dict[str, Any]) -> dict[str, Any]:
    trials = [each | {"gap_closed": gap_closed(each, reference)} for each in run.get("trials", ())]
    last = trials[-1] | {"steps": trials[-1]["blocks_used"]} if trials else run
    return {
        **{name: run[name] for name in ("task", "agent", "seed")},
        "track": "speed" if trials else "final",
        "gap_closed": gap_closed(last, reference),
        **{name: last.get(name) for name in FIGURES},
        **{name: last[name] for name in ("error", "outage", "steps", "cpu_seconds")},
        "recipe": run["recipe"],
        "caveat": caveat_of(run),
        "trials": trials,
    }
