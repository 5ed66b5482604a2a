"""What one job's process does: `python -m harq_train.benchmark.job JSON FOLDER`."""

import json
import os
import platform
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from harq_agents.recipes import LATER_KEYS
from harq_agents.recipes import recipe as todays_recipe
from harq_agents.run_folder import library_versions
from harq_gym import InputError
from harq_train.benchmark import learners
from harq_train.benchmark.isolation import LUGGAGE, stop_with_parent
from harq_train.benchmark.store import FORMAT, RESULT
from harq_train.benchmark.tasks import LINK_ADAPTATION, TASKS


def references(task: str) -> dict[str, Any]:
    import gymnasium as gym

    import harq_gym
    from harq_gym.interop import task_of
    from harq_gym.scoring import reference_for

    env = gym.make(TASKS[task].env_id, **TASKS[task].env_kwargs)
    best, adapts = harq_gym.solve(env), TASKS[task].family == LINK_ADAPTATION
    varies = adapts or TASKS[task].snr_spread_db
    found = {
        "conventional": harq_gym.evaluate(harq_gym.conventional_policy(env), env).throughput,
        "unique_action": None if varies else harq_gym.unique_action_policy(env).throughput,
        "best": best.throughput,
        "best_error": best.error,
        "upper_bound": best.upper_bound,
    }
    if TASKS[task].family == "SNR hidden":
        found["adaptive"] = harq_gym.evaluate(harq_gym.adaptive_policy(env), env).throughput
    if adapts:
        for name, score in reference_for(task_of(env)).others.items():
            found[name.replace(" ", "_")] = score.throughput
        found["conventional_is_best"] = TASKS[task].joint == "none"
    return found


def train_and_score(
    out: Path, task: str, agent: str, seed: int, recipe: dict[str, Any]
) -> dict[str, Any]:
    import gymnasium as gym

    import harq_agents
    import harq_gym

    named = TASKS[task]
    recipe = whole_recipe(agent, named.env_id, recipe)
    trained = harq_agents.train(
        agent, named.env_id, named.env_kwargs, seed=seed, out=out, overrides=recipe
    )
    record = trained.record
    score = harq_gym.evaluate(trained, gym.make(trained.env_id, **trained.env_kwargs))
    return {
        **{
            name: getattr(score, name)
            for name in ("throughput", "outage", "error", "exact", "method")
        },
        **{n: record[n] for n in ("steps", "wall_seconds", "cpu_seconds", "curve", "versions")},
        "hardware": hardware(),
    }


def learn_at_each_budget(
    scratch: Path, task: str, agent: str, seed: int, budgets: list[int], recipe: dict[str, Any]
) -> dict[str, Any]:
    from harq_train.benchmark.trial import run_trial

    named = TASKS[task]
    if learners.is_own(agent):
        learner = learners.unpack(agent, json.loads((scratch / LUGGAGE).read_text()), scratch)
    else:
        learner = learners.built_in(agent, whole_recipe(agent, named.env_id, recipe))
    with learners.located(agent):
        trials = [run_trial(learner, named.env_id, named.env_kwargs, n, seed) for n in budgets]
    return {"trials": trials, "versions": library_versions(), "hardware": hardware()}


def whole_recipe(agent: str, env_id: str, recipe: dict[str, Any]) -> dict[str, Any]:
    """The whole recipe travels with the job, so the defaults installed on a worker play no part."""
    keys = todays_recipe(agent, env_id).keys()
    recipe = {key: LATER_KEYS[key] for key in keys & LATER_KEYS.keys()} | recipe
    if recipe.keys() != keys:
        raise InputError(f"{platform.node()} has another version of harq-gym; install the same")
    return recipe


def hardware() -> str:
    processor = platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(":")[2] for line in lines if line.startswith("model name"))
    parts = (processor.strip(), f"{os.cpu_count()} cores", platform.system(), platform.machine())
    return ", ".join(filter(None, parts))


def main(job: dict[str, Any], out: Path) -> None:
    stop_with_parent(scratch=out.parent)
    if "budgets" in job:
        measured = learn_at_each_budget(out.parent, **job)
    else:
        measured = train_and_score(out, **job) if "agent" in job else references(**job)
    out.mkdir(exist_ok=True)
    result = {"format": FORMAT, **job, **measured}
    (out / RESULT).write_text(json.dumps(result, indent=1, allow_nan=False))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]), Path(sys.argv[2]))
