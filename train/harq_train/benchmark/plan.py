"""Which jobs a benchmark needs. A job is a dictionary of JSON values.

One with `budgets` is of the learning-speed track, and any other of the final track.
"""

from collections.abc import Sequence
from typing import Any

from harq_agents.recipes import AGENTS, recipe
from harq_gym import InputError
from harq_gym._runtime import checks
from harq_train.benchmark._compat import values_to_keep
from harq_train.benchmark.defaults import FINAL_BUDGET, MOST_BLOCKS
from harq_train.benchmark.learners import DIGEST, is_own, pack, settings_in
from harq_train.benchmark.store import Store
from harq_train.benchmark.tasks import TASKS

Job = dict[str, Any]
_BUDGET_LIMITS = (10, 10**7)
_FIXED_RATE = tuple(dict.fromkeys(t.family for t in TASKS.values() if t.rate))
_NO_DEADLINE = tuple(dict.fromkeys(t.family for t in TASKS.values() if not t.deadline))
# The families of tasks for an agent that does not take them all. Memory pays where state is hidden.
_ONLY = {
    "recurrent-ppo": ("one-bit", "SNR hidden"),
    **dict.fromkeys(("sac", "td3"), _FIXED_RATE),
    **dict.fromkeys(("dqn", "hybrid-ppo", "fitted-q", "memory-ppo"), _NO_DEADLINE),
    "model-based": ("multi-bit", "soft threshold"),
}


def wanted_runs(
    tasks: Sequence[str],
    agents: Sequence[str],
    seeds: Sequence[int],
    overrides: dict[str, Any],
    budgets: Sequence[int] | None = None,
) -> list[Job]:
    """Seed by seed, so that a benchmark stopped early has covered every task and agent."""
    _check_names(tasks, agents)
    own = {agent: pack(agent, overrides) for agent in filter(is_own, agents)}
    taken = {name for packed in own.values() for name in settings_in(packed["recipe"])}
    if len(own) == len(set(agents)) and (left := settings_in(overrides).keys() - taken):
        raise InputError(
            f"{agents[0]} takes no setting {', '.join(sorted(left))}: give its function a keyword "
            "argument of that name"
        )
    track = {}
    if budgets is not None:
        track["budgets"] = sorted({checks.integer("budgets", n, *_BUDGET_LIMITS) for n in budgets})
        if "steps" in overrides:
            raise InputError("steps has no place on the speed track, where budgets stand for it")
    else:
        for packed in own.values():
            steps = overrides.get("steps", FINAL_BUDGET)
            packed["recipe"]["steps"] = checks.integer("steps", steps, 1, MOST_BLOCKS)

    def of_built_in(agent: str, env_id: str) -> Job:
        """It must have every key that is set, except those that are for a user's learner."""
        foreign = taken - recipe(agent, env_id).keys()
        changes = {name: value for name, value in overrides.items() if name not in foreign}
        return {"recipe": recipe(agent, env_id, changes)}

    runs = [
        {"task": task, "agent": agent, "seed": seed, **track}
        | (own.get(agent) or of_built_in(agent, TASKS[task].env_id))
        for seed in dict.fromkeys(seeds)
        for task in dict.fromkeys(tasks)
        for agent in dict.fromkeys(agents)
        if agent not in _ONLY or TASKS[task].family in _ONLY[agent]
    ]
    if not runs:
        limits = (f"{agent} is for {' and '.join(_ONLY[agent])} tasks only" for agent in agents)
        raise InputError(f"{'; '.join(limits)}, and none was chosen")
    return runs


def _check_names(tasks: Sequence[str], agents: Sequence[str]) -> None:
    for task in tasks:
        checks.choice("a task", task, tuple(TASKS))
    for agent in agents:
        if not is_own(agent) and agent not in AGENTS:
            raise InputError(f"an agent is {', '.join(AGENTS)} or module:name; got {agent!r}")


def as_in_folder(store: Store, wanted: Sequence[Job], overrides: dict[str, Any]) -> list[Job]:
    """Give each job what the folder's runs keep of an earlier recipe, unless it is overridden."""
    kept = {_recipe_of(run): values_to_keep(run) for run in (*store.runs(), *store.speed_runs())}

    def carried_on(job: Job) -> Job:
        values = kept.get(_recipe_of(job), {})
        not_set = {key: value for key, value in values.items() if key not in overrides}
        return job | {"recipe": job["recipe"] | not_set}

    return list(map(carried_on, wanted))


def still_to_do(store: Store, wanted: Sequence[Job]) -> list[Job]:
    """Return the jobs that the folder lacks, and refuse any that do not go with its runs."""
    stored = [*store.runs(), *store.speed_runs()]
    _check_recipes(store, stored, wanted)
    _check_budgets(store, stored, wanted)
    return [job for job in wanted if not store.has(job)]


def label(job: Job) -> str:
    track = ", speed track" if "budgets" in job else ""
    return f"{job['task']} {job['agent']} seed {job['seed']}{track}"


def _recipe_of(job: Job) -> tuple[Any, ...]:
    return job["agent"], TASKS[job["task"]].env_id, "budgets" in job


def _check_recipes(store: Store, stored: Sequence[Job], wanted: Sequence[Job]) -> None:
    """On each track, a folder holds one recipe per agent and kind of feedback."""
    recipes = {_recipe_of(job): job["recipe"] for job in wanted}
    for run in stored:
        old = run["recipe"]
        if (new := recipes.setdefault(_recipe_of(run), old)) != old:
            changes = "; ".join(
                f"{name} was {old.get(name)}, is now {new.get(name)}"
                for name in old | new
                if old.get(name) != new.get(name)
            )
            is_edited = old.get(DIGEST) != new.get(DIGEST)
            cause = "version of its module" if is_edited else f"recipe ({changes})"
            raise InputError(
                f"{store.folder(run)} was trained with another {cause}: "
                f"use another --out, or remove the runs of {run['agent']}"
            )


def _check_budgets(store: Store, stored: Sequence[Job], wanted: Sequence[Job]) -> None:
    lists = [job["budgets"] for job in (*stored, *wanted) if "budgets" in job]
    if any(budgets != lists[0] for budgets in lists):
        raise InputError(
            f"{store.root} holds runs with the budgets {' '.join(map(str, lists[0]))}, and all "
            "learners get the same: give those, or use another --out"
        )
