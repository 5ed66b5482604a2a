"""What one job's process does: `python -m harq_train.benchmark.job JSON FOLDER`."""

import json
import os
import platform
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from harq_gym.checks import InputError
from harq_train.benchmark.isolation import stop_with_parent
from harq_train.benchmark.store import FORMAT, RESULT
from harq_train.benchmark.tasks import TASKS


def references(task: str) -> dict[str, Any]:
    import gymnasium as gym

    import harq_gym

    env = gym.make(TASKS[task].env_id, **TASKS[task].env_kwargs)
    best = harq_gym.solve(env)
    return {
        "conventional": harq_gym.evaluate(harq_gym.conventional_policy(env), env).throughput,
        "unique_action": harq_gym.unique_action_policy(env).throughput,
        "best": best.throughput,
        "best_error": best.error,
        "upper_bound": best.upper_bound,
    }


def train_and_score(
    out: Path, task: str, agent: str, seed: int, recipe: dict[str, Any]
) -> dict[str, Any]:
    import gymnasium as gym

    import harq_agents
    import harq_gym

    named = TASKS[task]
    # The whole recipe travels with the job, so the defaults installed on a worker play no part.
    trained = harq_agents.train(
        agent, named.env_id, named.env_kwargs, seed=seed, out=out, overrides=recipe
    )
    record = trained.record
    if record["recipe"] != recipe:
        raise InputError(f"{platform.node()} has another version of harq-gym; install the same")
    score = harq_gym.evaluate(trained, gym.make(trained.env_id, **trained.env_kwargs))
    return {
        **{name: getattr(score, name) for name in ("throughput", "outage", "error", "exact")},
        **{n: record[n] for n in ("steps", "wall_seconds", "cpu_seconds", "curve", "versions")},
        "hardware": hardware(),
    }


def hardware() -> str:
    processor = platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(":")[2] for line in lines if line.startswith("model name"))
    parts = (processor.strip(), f"{os.cpu_count()} cores", platform.system(), platform.machine())
    return ", ".join(filter(None, parts))


def main(job: dict[str, Any], out: Path) -> None:
    stop_with_parent(scratch=out.parent)
    measured = train_and_score(out, **job) if "agent" in job else references(**job)
    out.mkdir(exist_ok=True)
    result = {"format": FORMAT, **job, **measured}
    (out / RESULT).write_text(json.dumps(result, indent=1, allow_nan=False))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]), Path(sys.argv[2]))
