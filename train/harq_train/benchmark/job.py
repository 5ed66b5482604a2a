"""What one job's process does: `python -m harq_train.benchmark.job JSON FOLDER`."""

import json
import os
import platform
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from harq_agents.recipes import recipe as todays_recipe
from harq_agents.run_folder import library_versions
from harq_gym import InputError
from harq_gym.registry import id_of
from harq_train.benchmark import learners
from harq_train.benchmark.isolation import LUGGAGE, stop_with_parent
from harq_train.benchmark.store import FORMAT, RESULT
from harq_train.benchmark.tasks import TASKS


def train_and_score(
    out: Path, task: str, agent: str, seed: int, recipe: dict[str, Any]
) -> dict[str, Any]:
    import gymnasium as gym

    import harq_agents
    from harq_train.benchmark.scoring import score_of

    check_recipe(agent, TASKS[task].env_id, recipe)
    trained = harq_agents.train(agent, id_of(task), seed=seed, out=out, overrides=recipe)
    record = trained.record
    _, figures = score_of(trained, gym.make(trained.env_id, **trained.env_kwargs))
    return {
        **figures,
        **{n: record[n] for n in ("steps", "wall_seconds", "cpu_seconds", "curve", "versions")},
        "hardware": hardware(),
    }


def learn_in_full(
    scratch: Path, task: str, agent: str, seed: int, recipe: dict[str, Any]
) -> dict[str, Any]:
    """A user's learner on the final track: one trial, whose budget is the recipe's `steps`."""
    (trial,) = _trials(scratch, task, agent, seed, [recipe["steps"]], recipe, regret=False)
    trial["steps"] = trial.pop("blocks_used")
    del trial["blocks"], trial["regret"]
    return trial | {"curve": [], "versions": library_versions(), "hardware": hardware()}


def learn_at_each_budget(
    scratch: Path, task: str, agent: str, seed: int, budgets: list[int], recipe: dict[str, Any]
) -> dict[str, Any]:
    trials = _trials(scratch, task, agent, seed, budgets, recipe, regret=True)
    return {"trials": trials, "versions": library_versions(), "hardware": hardware()}


def _trials(
    scratch: Path, task: str, agent: str, seed: int, budgets: list[int], recipe: dict[str, Any],
    regret: bool,
) -> list[dict[str, Any]]:  # fmt: skip
    from harq_train.benchmark.scoring import run_trial

    if learners.is_own(agent):
        learner = learners.unpack(agent, json.loads((scratch / LUGGAGE).read_text()), scratch)
        learner = partial(learner, **learners.settings_in(recipe))
    else:
        check_recipe(agent, TASKS[task].env_id, recipe)
        learner = learners.built_in(agent, recipe)
    with learners.located(agent):
        trials = [run_trial(learner, id_of(task), None, n, seed, regret=regret) for n in budgets]
    for trial in trials:
        del trial["gap_closed"]  # it follows from the references, and is found on reading
    return trials


def check_recipe(agent: str, env_id: str, recipe: dict[str, Any]) -> None:
    """The whole recipe travels with the job, so the defaults installed on a worker play no part."""
    if recipe.keys() != todays_recipe(agent, env_id).keys():
        raise InputError(f"{platform.node()} has another version of harq-gym; install the same")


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
    elif learners.is_own(job["agent"]):
        measured = learn_in_full(out.parent, **job)
    else:
        measured = train_and_score(out, **job)
    out.mkdir(exist_ok=True)
    result = {"format": FORMAT, **job, **measured}
    (out / RESULT).write_text(json.dumps(result, indent=1, allow_nan=False))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]), Path(sys.argv[2]))
