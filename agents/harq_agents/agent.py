"""`Agent`: a trained policy with the record of its run, and `load`, which opens one."""

from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm

from harq_agents import checkpoint, run_folder, shipped
from harq_agents.models import build_model
from harq_agents.past import episode_blocks_of, policy_of
from harq_agents.run_folder import CHECKPOINT, MODEL, RECORD, SNRS, PathLike, Record
from harq_agents.vec_env import make_vec_env
from harq_gym import InputError
from harq_gym.any_task import Definition, any_task_of
from harq_gym.interop import Remembering
from harq_gym.link import Array


class Agent(Remembering):
    """A policy for `gym.make(agent.env_id, **agent.env_kwargs)`.

    Attributes:
        model: The Stable-Baselines3 model. That of `memory-ppo` takes extended observations.
        record: The run's `run.json`.
    """

    def __init__(self, model: BaseAlgorithm, record: Record, env_kwargs: dict[str, Any]) -> None:
        self.model = model
        self.record = record
        self.env_id: str = record["env_id"]
        self.env_kwargs = env_kwargs
        self.action_space = model.action_space
        task = any_task_of(model.env)
        self._made_for = task.interface
        if isinstance(task, Definition):
            self.observation_space = model.observation_space
        else:
            self.observation_space = task.observation_space()
            self._episode_blocks = episode_blocks_of(model)

    def _predict(
        self, obs: Array, state: Any, starts: Array, deterministic: bool
    ) -> tuple[Array, Any]:
        return policy_of(self.model).predict(obs, state, starts, deterministic)

    def __repr__(self) -> str:
        return f"<Agent {self.record['agent']} on {self.env_id}, {self.record['steps']:,} steps>"


def load(path: PathLike) -> Agent:
    """Open a run folder, at its last checkpoint if it is unfinished. No stored code is run.

    Args:
        path: The folder, as `train` wrote it. Or "shipped:TASK", such as "shipped:jakes-cqi", for
            the agent that the package includes for a benchmark task.

    Returns:
        The trained agent.

    Example:
        >>> short = {"steps": 4096, "lanes": 16}
        >>> _ = harq_agents.train("ppo", "MultiPacketHARQ-v0", seed=3, out="run", overrides=short)
        >>> harq_agents.load("run").record["seed"]
        3
    """
    if isinstance(path, str) and path.startswith(shipped.PREFIX):
        path = shipped.folder_of(path.removeprefix(shipped.PREFIX))
    folder = run_folder.as_folder("path", path)
    agent = untrained(folder)
    model = agent.model
    record = agent.record
    if record["finished"]:
        content = run_folder.read_checked(folder, record, MODEL)
        checkpoint.restore_weights(content, folder / MODEL, model)
        model.num_timesteps = record["steps"]
    elif (folder / CHECKPOINT).exists():
        agent.record = checkpoint.restore(folder, model, record)
    else:
        raise InputError(f"{folder} is unfinished and has no {CHECKPOINT}; resume it first")
    return agent


def untrained(folder: Path) -> Agent:
    """The agent that a run folder describes, with the first weights that its seed gives."""
    record = run_folder.read_record(folder)
    try:
        env_kwargs = dict(record["env_kwargs"])
        recipe = record["recipe"]
        for name in env_kwargs.keys() & run_folder.FILE_ARGUMENTS:
            run_folder.read_checked(folder, record, SNRS)
            env_kwargs[name] = str((folder / SNRS).resolve())
        # The task never ends, and bootstrapping at a time limit costs SB3 a call per lane.
        endless = env_kwargs | {"max_episode_steps": -1}
        env = make_vec_env(record["env_id"], recipe["lanes"], **endless)
        model = build_model(record["agent"], recipe, env, record["seed"], record["max_outage"])
        return Agent(model, record, env_kwargs)
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / RECORD} does not describe an agent ({error!r})") from error
