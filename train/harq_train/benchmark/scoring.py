"""`run_trial`: let a learner learn, and score its policy as the benchmark stores it."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import harq_gym
from harq_gym import InputError
from harq_gym._runtime import checks
from harq_gym.any_task import Definition, any_task_of
from harq_gym.envs import reserving
from harq_gym.registry import NAMED_TASKS, id_of, name_in
from harq_train.benchmark.defaults import FINAL_BUDGET
from harq_train.benchmark.published_results import Published
from harq_train.benchmark.runs import gap_closed
from harq_train.benchmark.trial import Trial, new_trial

_LOSSES_AT_THE_LIMIT = 200  # which a count must be long enough to hold
_FEWEST_COUNTED = 1_000_000


def score_of(policy: Any, env: Any) -> tuple[float, dict[str, Any]]:
    """Return the policy's mean reward, and the figures that a result holds."""
    task = any_task_of(env)
    if not isinstance(task, Definition):
        score = harq_gym.evaluate(policy, env)
        figures = {"throughput": score.throughput, "outage": score.outage, "error": score.error}
    else:
        # A policy with memory is counted, and a short count could keep a low limit by luck.
        needed = math.ceil(_LOSSES_AT_THE_LIMIT / (task.max_cost or math.inf))
        score = harq_gym.evaluate(policy, env, steps=max(needed, _FEWEST_COUNTED))
        figures = {name: getattr(score, name) for name in ("energy_db", "outage")}
        figures["error"] = score.figures.errors["energy_db"]  # type: ignore[union-attr]
    return score.reward, figures | {"exact": score.exact, "method": score.method}


def run_trial(
    learner: Callable[[Trial], Any],
    env_id: str,
    env_kwargs: Mapping[str, Any] | None = None,
    blocks: int = FINAL_BUDGET,
    seed: int = 0,
    *,
    regret: bool = True,
) -> dict[str, Any]:
    """Let a learner spend a budget of blocks, then score its policy and what it lost on the way.

    Args:
        learner: A function of a `Trial`. It returns a policy, or `(policy, env)` if the policy acts
            through the wrappers of `env`. A Stable-Baselines3 model is scored through the wrappers
            that it was trained in. Any other learner that uses wrappers must return the pair.
        env_id: A task's id, such as "harq/k2-ts-10db-v0", or the id of an environment.
        env_kwargs: With the id of an environment, its arguments.
        blocks: The budget: at most 25 million, or with `regret=False` at most 10^12.
        seed: Of the channel. The learner gets it too, as `trial.seed`.
        regret: Whether to find the regret. That can take 100 bytes and microseconds for each block.

    Returns:
        A dictionary. `throughput`, `outage`, `error`, `exact` and `method` are those of
        `harq_gym.evaluate`. It also has `blocks`, `blocks_used`, `regret`, and the `cpu_seconds`
        and `wall_seconds` of learning. For a task it has `gap_closed`, on the scale of the
        published results. That is None if the policy loses more packets than the task allows. On
        the deadline link `energy_db` takes the place of `throughput`, and `error` is in dB.

    Example:
        >>> from harq_train.benchmark import run_trial
        >>> def always_1p(trial):  # it learns nothing
        ...     return lambda obs: [1.0]
        >>> result = run_trial(always_1p, "harq/k2-ts-10db-v0", blocks=100)
        >>> print(f"{result['throughput']:.3f} {result['gap_closed']:z.0%}")
        1.863 0%
    """
    if env_id in NAMED_TASKS:
        raise InputError(f"env_id must be an id: that of this task is {id_of(env_id)!r}")
    trial = new_trial(env_id, env_kwargs or {}, blocks, seed, checks.flag("regret", regret))
    wall = time.perf_counter()
    cpu = time.process_time()
    with reserving(trial._reserved):
        learned = learner(trial)
    wall_seconds = time.perf_counter() - wall - trial._lookout.seconds
    cpu_seconds = time.process_time() - cpu - trial._lookout.seconds

    policy, env = learned if isinstance(learned, tuple) and len(learned) == 2 else (learned, None)
    if not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(f"the learner must return a policy, but it returned {policy!r}")
    reward, figures = score_of(policy, trial._scored_through(policy, env))
    name = name_in(env_id)
    reference = Published().references()[name] if name else None
    result = {
        "blocks": trial._meter.blocks,
        "blocks_used": trial._meter.used,
        **figures,
        "regret": trial._regret(reward, reference) if regret else None,
        "cpu_seconds": cpu_seconds,
        "wall_seconds": wall_seconds,
    }
    return result | {"gap_closed": gap_closed(result, reference)} if reference else result
