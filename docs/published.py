"""The benchmark's published results: `benchmarks/results.jsonl`, with a line for each job."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from harq_train.benchmark.store import Store


class Published(Store):
    """Reads as a benchmark's folder does, so that the same code summarises both."""

    def __init__(self, root: Path) -> None:
        super().__init__(root)
        self._file = root / "results.jsonl"
        jobs = map(json.loads, self._file.read_text("utf-8").splitlines())
        self._jobs = {self.folder(job): job for job in jobs}

    def take_in(self, store: Store) -> None:
        """Its jobs replace those of the same track, task, agent and seed. Curves are left out."""
        if not (jobs := [*store.references().values(), *store.runs(), *store.speed_runs()]):
            sys.exit(f"{store.root} holds no finished runs")
        for job in jobs:
            self._jobs[self.folder(job)] = {key: job[key] for key in job if key != "curve"}
        lines = (json.dumps(self._jobs[folder]) + "\n" for folder in sorted(self._jobs))
        self._file.write_text("".join(lines), "utf-8", newline="\n")

    def _folders(self, pattern: str) -> Iterable[Path]:
        return (folder for folder in self._jobs if folder.match(pattern))

    def _read(self, folder: Path) -> Any:
        return {"curve": []} | self._jobs[folder]
