"""The benchmark's folder.

    references/TASK/result.json    the baselines' values, copied from the published ones
    runs/TASK/AGENT/seed-N/        the score in result.json, and our agents' run folder
    speed/TASK/AGENT/seed-N/result.json    a score and a regret for each budget

Each of these is written aside and then renamed into place, so it is there whole or not at all.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from harq_agents.run_folder import rename, take_lock
from harq_gym import InputError
from harq_train.benchmark._compat import upgraded
from harq_train.benchmark.tasks import TASKS

FORMAT = 1
RESULT = "result.json"
_REFERENCE_KEYS = {"task", "conventional", "unique_action", "best", "upper_bound"}
_RUN_KEYS = {"task", "agent", "seed", "recipe", "outage", "error", "exact", "steps"}
_RUN_KEYS |= {"wall_seconds", "cpu_seconds", "curve", "hardware", "versions"}
_SPEED_KEYS = {"task", "agent", "seed", "recipe", "budgets", "trials", "hardware", "versions"}


class Store:
    def __init__(self, root: Path) -> None:
        self.root = root
        self._incoming = root / ".incoming"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Two commands would train the same runs."""
        self.root.mkdir(parents=True, exist_ok=True)
        lock = take_lock(self.root, f"another benchmark is running in {self.root}")
        try:
            shutil.rmtree(self._incoming, ignore_errors=True)
            self._incoming.mkdir()
            yield
        finally:
            shutil.rmtree(self._incoming, ignore_errors=True)
            lock.release()

    def folder(self, job: dict[str, Any]) -> Path:
        """Where a job's files belong. A job without an agent is a task's references."""
        if "agent" not in job:
            return self.root / "references" / job["task"]
        agent = job["agent"].replace(":", "@")  # Windows allows no colon
        track = "speed" if "budgets" in job else "runs"
        return self.root / track / job["task"] / agent / f"seed-{job['seed']}"

    def has(self, job: dict[str, Any]) -> bool:
        return self.folder(job).exists()

    def add(self, job: dict[str, Any], files: dict[str, bytes]) -> None:
        draft = Path(tempfile.mkdtemp(dir=self._incoming), "draft")
        for name, content in files.items():
            _write(draft / name, content)
        self.folder(job).parent.mkdir(parents=True, exist_ok=True)
        rename(draft, self.folder(job))

    def publish(self, name: str, content: bytes) -> Path:
        _write(self._incoming / name, content)
        try:
            rename(self._incoming / name, self.root / name)
        except PermissionError:  # on Windows, while a spreadsheet program has it open
            raise InputError(
                f"{self.root / name} cannot be replaced: close it and run the command again. "
                "Finished runs are kept"
            ) from None
        return self.root / name

    def runs(self) -> list[dict[str, Any]]:
        return self._results("runs/*/*/seed-*/", _RUN_KEYS)

    def speed_runs(self) -> list[dict[str, Any]]:
        return self._results("speed/*/*/seed-*/", _SPEED_KEYS)

    def references(self) -> dict[str, dict[str, Any]]:
        return {each["task"]: each for each in self._results("references/*/", _REFERENCE_KEYS)}

    def _results(self, pattern: str, keys: set[str]) -> list[dict[str, Any]]:
        results = []
        for folder in sorted(self._folders(pattern)):
            try:
                result = self._read(folder)
                version = result["format"]
                sound = keys <= result.keys() and result["task"] in TASKS
                sound = sound and self.folder(result) == folder
                if keys is _RUN_KEYS:
                    sound = sound and TASKS[result["task"]].figure in result
            except (OSError, ValueError, KeyError, TypeError, AttributeError):
                version = FORMAT
                sound = False
            if version != FORMAT:
                raise InputError(f"{folder} has format {version!r}; this harq-gym reads {FORMAT}")
            if not sound:
                raise InputError(f"{folder / RESULT} is damaged or misplaced; remove its folder")
            results.append(upgraded(result))
        return results

    def _folders(self, pattern: str) -> Iterable[Path]:
        return self.root.glob(pattern)

    def _read(self, folder: Path) -> Any:
        return json.loads((folder / RESULT).read_bytes())


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())  # or a power cut could leave an empty file under the final name
