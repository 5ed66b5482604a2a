"""Which jobs a benchmark needs. A job is a dictionary of JSON values.

One with only a `task` finds its references. One with `budgets` is of the learning-speed track.
"""

from collections.abc import Sequence
from typing import Any

from harq_agents.recipes import AGENTS, LATER_KEYS, recipe
from harq_gym import InputError
from harq_gym._runtime import checks
from harq_train.benchmark.learners import DIGEST, is_own, pack
from harq_train.benchmark.store import Store
from harq_train.benchmark.tasks import LINK_ADAPTATION, TASKS

Job = dict[str, Any]
_BUDGET_LIMITS = (10, 10**7)
_FIXED_RATE = tuple(dict.fromkeys(t.family for t in TASKS.values() if t.family != LINK_ADAPTATION))
# The families of tasks for an agent that does not take them all. Memory pays where state is hidden.
_ONLY = {
    "recurrent-ppo": ("one-bit", "SNR hidden"),
    **dict.fromkeys(("sac", "td3"), _FIXED_RATE),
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
    own = {agent: pack(agent) for agent in _own_learners(agents, overrides, budgets)}
    track = {}
    if budgets is not None:
        track["budgets"] = sorted({checks.integer("budgets", n, *_BUDGET_LIMITS) for n in budgets})
        if "steps" in overrides:
            raise InputError("steps has no place on the speed track, where budgets stand for it")
    runs = [
        {"task": task, "agent": agent, "seed": seed, **track}
        | (own.get(agent) or {"recipe": recipe(agent, TASKS[task].env_id, overrides)})
        for seed in dict.fromkeys(seeds)
        for task in dict.fromkeys(tasks)
        for agent in dict.fromkeys(agents)
        if agent not in _ONLY or TASKS[task].family in _ONLY[agent]
    ]
    if not runs:
        limits = (f"{agent} is for {' and '.join(_ONLY[agent])} tasks only" for agent in agents)
        raise InputError(f"{'; '.join(limits)}, and none was chosen")
    return runs


def _own_learners(agents: Sequence[str], overrides: Any, budgets: Any) -> list[str]:
    for agent in agents:
        if not is_own(agent) and agent not in AGENTS:
            raise InputError(f"an agent is {', '.join(AGENTS)} or module:name; got {agent!r}")
    own = list(filter(is_own, agents))
    if own and budgets is None:
        raise InputError(f"{own[0]} is a learner of your own, and those run on the speed track")
    if overrides and len(own) == len(agents):
        raise InputError(f"{own[0]} has no recipe in which to set {', '.join(overrides)}")
    return own


def as_in_folder(store: Store, wanted: Sequence[Job], overrides: dict[str, Any]) -> list[Job]:
    """Where a folder's runs predate a key of their recipe, more of them do without it too."""
    stored = {_recipe_of(run): run for run in store.runs()}

    def older(job: Job) -> Job:
        absent = LATER_KEYS.keys() - stored.get(_recipe_of(job), job)["recipe"].keys()
        kept = {k: v for k, v in job["recipe"].items() if k not in absent or k in overrides}
        return job | {"recipe": kept}

    return list(map(older, wanted))


def still_to_do(store: Store, wanted: Sequence[Job]) -> list[Job]:
    """References first, including any that the runs already stored lack."""
    stored = [*store.runs(), *store.speed_runs()]
    _check_recipes(store, stored, wanted)
    _check_budgets(store, stored, wanted)
    references = [{"task": task} for task in dict.fromkeys(r["task"] for r in (*wanted, *stored))]
    return [job for job in (*references, *wanted) if not store.has(job)]


def label(job: Job) -> str:
    if "agent" not in job:
        return f"{job['task']} references"
    return f"{job['task']} {job['agent']} seed {job['seed']}"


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
            cause = "version of its module" if DIGEST in old else f"recipe ({changes})"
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
