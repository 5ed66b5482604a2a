"""Which jobs a benchmark needs. A job is a dictionary of JSON values."""

from collections.abc import Sequence
from typing import Any

from harq_agents.recipes import recipe
from harq_gym.checks import InputError
from harq_train.benchmark.store import Store
from harq_train.benchmark.tasks import ONE_BIT, TASKS

Job = dict[str, Any]
_ONE_BIT_ONLY = ("recurrent-ppo",)


def wanted_runs(
    tasks: Sequence[str], agents: Sequence[str], seeds: Sequence[int], overrides: dict[str, Any]
) -> list[Job]:
    """Seed by seed, so that a benchmark stopped early has covered every task and agent."""
    runs = [
        {"task": task, "agent": agent, "seed": seed}
        | {"recipe": recipe(agent, TASKS[task].env_id, overrides)}
        for seed in dict.fromkeys(seeds)
        for task in dict.fromkeys(tasks)
        for agent in dict.fromkeys(agents)
        if TASKS[task].env_id == ONE_BIT or agent not in _ONE_BIT_ONLY
    ]
    if not runs:
        raise InputError(f"{', '.join(agents)} is for one-bit tasks only, and none was chosen")
    return runs


def still_to_do(store: Store, wanted: Sequence[Job]) -> list[Job]:
    """References first, including any that the runs already stored lack."""
    stored = store.runs()
    _check_recipes(store, stored, wanted)
    references = [{"task": task} for task in dict.fromkeys(r["task"] for r in (*wanted, *stored))]
    return [job for job in (*references, *wanted) if not store.has(job)]


def label(job: Job) -> str:
    if "agent" not in job:
        return f"{job['task']} references"
    return f"{job['task']} {job['agent']} seed {job['seed']}"


def _check_recipes(store: Store, stored: Sequence[Job], wanted: Sequence[Job]) -> None:
    """A folder holds one recipe per agent and kind of feedback."""
    recipes = {(job["agent"], TASKS[job["task"]].env_id): job["recipe"] for job in wanted}
    for run in stored:
        old = run["recipe"]
        new = recipes.setdefault((run["agent"], TASKS[run["task"]].env_id), old)
        if new != old:
            changes = "; ".join(
                f"{name} was {old.get(name)}, is now {new.get(name)}"
                for name in old | new
                if old.get(name) != new.get(name)
            )
            raise InputError(
                f"{store.folder(run)} was trained with another recipe ({changes}): "
                f"use another --out, or remove the runs of {run['agent']}"
            )
