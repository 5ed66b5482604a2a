"""`train` and `resume`. Checkpoints fall between legs, so a resumed run repeats an unbroken one."""

import io
import os
import signal
import time
import warnings
from collections.abc import Callable, Mapping
from importlib import util
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from harq_agents import checkpoint, recipes, run_folder
from harq_agents.agent import Agent, load, untrained
from harq_agents.curve import ExactScoreCallback
from harq_agents.legs import train_leg
from harq_agents.model_based.learner import rules_of
from harq_agents.process import deferred_stop, isolated
from harq_agents.run_folder import CHECKPOINT, MODEL, RECORD, SNRS, PathLike
from harq_gym import InputError
from harq_gym._runtime import checks
from harq_gym.any_task import Definition, task_for
from harq_gym.registry import without_task_id
from harq_gym.traces import read_snr_series

Progress = Callable[[int, int], object]

CHECKPOINT_SECONDS = 10.0


def train(
    agent: str,
    env_id: str,
    env_kwargs: Mapping[str, Any] | None = None,
    *,
    seed: int,
    out: PathLike,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    curve_points: int = 8,
    tensorboard: bool = False,
    max_outage: float | None = None,
) -> Agent:
    """Train an agent by its recipe, on one thread, into a run folder.

    Ctrl-C and SIGTERM save a checkpoint for `resume`, then raise KeyboardInterrupt or SystemExit.
    A run that is refused, or fails before its first checkpoint, leaves no files behind.

    Args:
        agent: One of `AGENTS`.
        env_id: The id of an environment, or of a benchmark task.
        env_kwargs: Arguments of `gym.make`. `actions` and `history` default to the recipe's.
        seed: Of the learner and the channel. The same seed gives the same weights.
        out: The run folder, which must be new or empty.
        overrides: Recipe values to change, such as `{"steps": 100_000}`.
        progress: Called now and then with the steps done and the steps in all.
        curve_points: How many times to score the policy for the learning curve; 0 for never.
        tensorboard: Also write TensorBoard events, under `out/tensorboard`.
        max_outage: Learn to lose at most this share of packets, by adapting a penalty for each lost
            one. Nothing guarantees that the policy ends within the limit, so check its score.

    Returns:
        The final policy, never the best checkpoint.

    Example:
        >>> agent = harq_agents.train(
        ...     "hybrid-ppo", "MultiPacketHARQ-v0", seed=0, out="run", overrides={"steps": 4096}
        ... )
        >>> agent.env_kwargs["actions"]
        'scores'
    """
    folder = run_folder.as_folder("out", out)
    if not isinstance(env_kwargs, Mapping | None):
        raise InputError(f"env_kwargs must map arguments to values, got {env_kwargs!r}")
    env_id, env_kwargs = without_task_id(env_id, env_kwargs or {})
    env_id = recipes.checked_env_id(env_id)
    if tensorboard and util.find_spec("tensorboard") is None:
        raise InputError("tensorboard is not installed; pip install tensorboard, or do without")
    given = {name: value for name, value in env_kwargs.items() if value is not None}
    if max_outage is not None:
        given["max_outage"] = max_outage
    recipe = recipes.recipe(agent, env_id, overrides)
    wanted = {
        name: given.get(name, recipe[name]) for name in recipes.ENV_ARGUMENTS if name in recipe
    }
    recipe = recipes.recipe(agent, env_id, recipe | wanted)
    stored_kwargs, files = _stored_env(agent, env_id, given | wanted)
    record: run_folder.Record = {
        "format": run_folder.FORMAT,
        "agent": agent,
        "env_id": env_id,
        "env_kwargs": stored_kwargs,
        "recipe": recipe,
        "seed": checks.integer("seed", seed, 0, 2**63 - 1),
        "versions": run_folder.library_versions(),
        "finished": False,
        "steps": 0,
        "wall_seconds": 0.0,
        "cpu_seconds": 0.0,
        "tensorboard": bool(tensorboard),
        "curve_points": checks.integer("curve_points", curve_points, 0, 10_000),
        "curve": [],
        "max_outage": stored_kwargs.get("max_outage"),
    }
    existed = os.path.exists(folder)  # noqa: PTH110  (Path.exists raises without access)
    run_folder.create(folder, record, files)
    try:
        return resume(folder, progress=progress)
    except Exception:
        # A run that failed with nothing saved would only block the corrected command.
        run_folder.discard_if_untrained(folder, keep_folder=existed)
        raise


def _stored_env(
    agent: str, env_id: str, arguments: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The checked arguments as JSON values, and the files that they need."""
    task = task_for(env_id, **arguments)
    if isinstance(task, Definition):
        return _as_json(arguments), {}
    task = task.limited_to(None)
    if agent == "model-based":
        rules_of(task)
    if "snr_trace" in arguments:  # so that the record says whether the trace was faded
        arguments = {"fading": task.link.fading} | arguments
    stored = _as_json(task.describe(*arguments))
    stored |= {"rates": list(stored["rates"])} if "rates" in stored else {}
    for name in stored.keys() & run_folder.FILE_ARGUMENTS:
        stored = {key: stored[key] for key in stored if key not in run_folder.HOW_TO_READ}
        with warnings.catch_warnings(action="ignore"):  # the link has just reported missing values
            values_db = read_snr_series(
                stored[name], task.link.snr_column, task.link.snr_unit, name
            )
        samples = io.BytesIO()
        # With its unit stated, the file cannot be converted a second time.
        snrs = np.sort(values_db) if name == "snr_file" else values_db
        np.savez_compressed(samples, snr=snrs, unit="dB")
        return stored | {name: SNRS}, {SNRS: samples.getvalue()}
    return stored, {}


def _as_json(arguments: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in arguments.items()
    }


def resume(out: PathLike, *, progress: Progress | None = None) -> Agent:
    """Continue the run in `out` from its last checkpoint. A finished run is only loaded.

    Args:
        out: The run folder.
        progress: As for `train`.

    Returns:
        The agent, with the same weights as if it had never been stopped.

    Example:
        >>> short = {"steps": 4096, "lanes": 16}
        >>> _ = harq_agents.train("ppo", "MultiPacketHARQ-v0", seed=0, out="run", overrides=short)
        >>> harq_agents.resume("run").record["finished"]
        True
    """
    folder = run_folder.as_folder("out", out)
    if progress and not callable(progress):
        raise InputError(f"progress must be a function of (done, total) or None, got {progress!r}")
    if not run_folder.read_record(folder)["finished"]:
        with run_folder.locked(folder), isolated():
            if not run_folder.read_record(folder)["finished"]:  # by the lock's last holder
                _Run(folder).finish(progress or (lambda done, total: None))
    return load(folder)


class _CurveAcrossLegs(ExactScoreCallback):
    def _on_training_end(self) -> None:
        """The end of a leg is not the end of the run."""

    def end_run(self) -> None:
        super()._on_training_end()


class _Run:
    def __init__(self, folder: Path) -> None:
        agent = untrained(folder)
        self.folder = folder
        self.model = agent.model
        self.record = agent.record
        if self.record["steps"] or (folder / CHECKPOINT).exists():
            self.record = checkpoint.restore(folder, self.model, self.record)
        # Written now, so that a read-only folder fails before any training.
        run_folder.write(folder / RECORD, run_folder.encode_record(self.record))

        self.recipe = self.record["recipe"]
        points = self.record["curve_points"]
        self.scorer = _CurveAcrossLegs(self.model.env, -(-self.recipe["steps"] // max(points, 1)))
        self.scorer.curve = self.record["curve"]
        self.callbacks: list[BaseCallback] = [self.scorer] if points else []
        events = folder / run_folder.EVENTS
        writers: Any = [TensorBoardOutputFormat(str(events))] if self.record["tensorboard"] else []
        self.model.set_logger(Logger(None, writers))

    def finish(self, progress: Progress) -> None:
        total = self.recipe["steps"]
        saved_at = time.monotonic()
        try:
            with deferred_stop() as signals:
                while self.model.num_timesteps < total and not signals:
                    try:
                        progress(self.model.num_timesteps, total)
                    except KeyboardInterrupt:
                        signals.append(signal.SIGINT)
                    else:
                        self._train_leg()
                    if time.monotonic() - saved_at > CHECKPOINT_SECONDS:
                        checkpoint.save(self.folder, self.model, self.record)
                        saved_at = time.monotonic()
                if signals:
                    checkpoint.save(self.folder, self.model, self.record)
                else:
                    self._save_finished()
            progress(total, total)
        finally:
            self.model.logger.close()

    def _train_leg(self) -> None:
        model = self.model
        scorer = self.scorer
        record = self.record
        wall = time.perf_counter()
        cpu = time.process_time()
        scorer.wall_seconds = scorer.cpu_seconds = 0.0
        train_leg(model, self.recipe, record["seed"], self.callbacks)

        record["steps"] = model.num_timesteps
        record["wall_seconds"] += time.perf_counter() - wall - scorer.wall_seconds
        record["cpu_seconds"] += time.process_time() - cpu - scorer.cpu_seconds

    def _save_finished(self) -> None:
        if self.record["curve_points"]:
            self.scorer.init_callback(self.model)
            self.scorer.end_run()
        content = checkpoint.model_zip(self.model)
        run_folder.write(self.folder / MODEL, content)
        self.record["files"][MODEL] = run_folder.digest(content)
        finished = run_folder.encode_record(self.record | {"finished": True})
        run_folder.write(self.folder / RECORD, finished)
        run_folder.remove_leftovers(self.folder)
