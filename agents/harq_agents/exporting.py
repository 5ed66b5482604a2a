"""`export`: a policy as a file that needs neither this package nor Python."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harq_agents import run_folder
from harq_gym import InputError
from harq_gym._runtime import Progress
from harq_gym.any_task import any_task_of
from harq_gym.exporting import LookupTable, Subject, subject_of


@dataclass(frozen=True)
class Exported:
    """What `export` wrote. An attribute of the other format is None.

    Attributes:
        path: The file.
        checked_steps: Of a graph, the real steps in which it was held against the policy.
        unlike_steps: Those in which rounding tipped a near tie: at most one in a thousand.
        rows: Of a table, its rows.
        score: What the table itself earns, as `harq_gym.evaluate` gives it.
        policy_score: What the policy earns.
    """

    path: Path
    checked_steps: int | None = None
    unlike_steps: int | None = None
    rows: int | None = None
    score: Any = None
    policy_score: Any = None

    def __str__(self) -> str:
        return "\n".join(self.sentences())

    def sentences(self) -> list[str]:
        if self.checked_steps:
            alike = self.checked_steps - (self.unlike_steps or 0)
            return [
                f"Wrote {self.path}.",
                f"It acts as the policy does in {alike:,} of {self.checked_steps:,} real steps.",
            ]
        return [
            f"Wrote {self.path}, with {self.rows:,} rows.",
            f"The table earns: {self.score}",
            f"The policy earns: {self.policy_score}",
        ]


def export(
    policy: Any, path: str | os.PathLike[str], env: Any = None, *, points: int | None = None
) -> Exported:
    """Write a policy as an ONNX graph or as a CSV lookup table. Either acts deterministically.

    Args:
        policy: For a graph, an agent from `load`, a Stable-Baselines3 model or a torch module. For
            a table, any policy without memory.
        path: It ends in ".onnx", which needs the extra `onnx`, or in ".csv". A file that is there
            is replaced, but only once the new one is whole.
        env: An environment of this package, a `Link` or a `Problem`. By default it is the one that
            the policy was trained in or solved for.
        points: For a table, the values of each continuous entry of the observation. By default 128,
            64, 32 or 16: the most that keep it within 200,000 rows.

    Returns:
        A record that prints. For a table it has the `score` of the table itself.

    Raises:
        InputError: If the file could not act as the policy does. Nothing is written then.

    Example:
        >>> best = harq_gym.optimal_policy(harq_gym.Link(max_rounds=2))
        >>> table = harq_agents.export(best, "optimum.csv")
        >>> print(table.rows, f"{table.score.gap_closed:.0%}")
        256 100%
    """
    path = _checked_path(path)
    is_graph = path.suffix.lower() == ".onnx"
    if is_graph and points is not None:
        raise InputError("points is for a .csv table, and a graph takes any observation")
    if env is None and hasattr(policy, "env_kwargs"):  # an agent, whose model has other wrappers
        env = any_task_of(policy.model.env)
    with Progress("exporting the policy"):
        subject = subject_of(policy, env)
        return _write_graph(subject, path) if is_graph else _write_table(subject, path, points)


def _checked_path(given: Any) -> Path:
    """Refuse a path now, and not after the work."""
    is_path = isinstance(given, str | os.PathLike)
    if not is_path or Path(given).suffix.lower() not in (".onnx", ".csv"):
        raise InputError(f"path must end in .onnx or .csv, got {given!r}")
    path = Path(given).expanduser()
    if os.path.isdir(path):  # noqa: PTH112  (Path.is_dir raises without access)
        raise InputError(f"{path} cannot be written, since it is a folder")
    if not os.path.isdir(path.parent):  # noqa: PTH112
        raise InputError(f"{path} cannot be written, since there is no folder {path.parent}")
    return path


def _write_graph(subject: Subject, path: Path) -> Exported:
    from harq_agents.onnx_writer import as_onnx  # torch takes seconds, and a table needs none

    content, steps, unlike_steps = as_onnx(subject)
    run_folder.write(path, content)
    return Exported(path, checked_steps=steps, unlike_steps=unlike_steps)


def _write_table(subject: Subject, path: Path, points: int | None) -> Exported:
    table = LookupTable(subject, points)
    score, policy_score = subject.scores_beside(table)
    run_folder.write(path, table.as_csv())
    return Exported(path, rows=table.rows, score=score, policy_score=policy_score)
