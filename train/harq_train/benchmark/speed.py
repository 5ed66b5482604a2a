"""From the learning-speed track's stored runs to its results, as plain data."""

import math
from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from harq_gym.link import Array
from harq_train.benchmark.intervals import LEVELS, estimate, interquartile_mean, resampled
from harq_train.benchmark.runs import (
    Run,
    caveats_of,
    credit,
    error_of_gap,
    gap_closed,
    grouped,
    in_order,
    is_over_limit,
)
from harq_train.benchmark.tasks import TASKS

GOALS = {"blocks_to_90": 0.9, "blocks_to_99": 0.99}
_LEAST_SHORTFALL = 1e-4  # of the gap, which is about the scores' own error


def summarise_speed(stored: Sequence[Run], references: Mapping[str, Any]) -> dict[str, Any]:
    """`summary` has a row per task and agent, and `overall` one per family of tasks and agent."""
    runs = in_order(_with_gaps(run, references.get(run["task"])) for run in stored)
    known = [run for run in runs if run["task"] in references]
    by_task = grouped(known, lambda run: (run["task"], run["agent"]))
    by_family = grouped(known, lambda run: (TASKS[run["task"]].family, run["agent"]))
    return {
        "budgets": runs[0]["budgets"] if runs else [],
        "overall": [
            {"family": family, "agent": agent, "recipe": group[0]["recipe"]}
            | _figures(group, references)
            for (family, agent), group in by_family.items()
        ],
        "summary": [
            {"task": task, "agent": agent} | _figures(group, references)
            for (task, agent), group in by_task.items()
        ],
        "runs": runs,
    }


def blocks_to(goal: float, budgets: Sequence[int], gaps: Array) -> Array:
    """Where each row of `gaps` reaches `goal` for good: infinity if it ends below.

    Between two budgets, what is left of the gap is taken to fall as a power of the blocks.
    """
    short = gaps < goal
    rows = np.arange(len(gaps))
    last = len(budgets) - 1 - short[:, ::-1].argmax(axis=1)
    after = np.minimum(last + 1, len(budgets) - 1)
    left = np.log(np.maximum(1 - gaps, _LEAST_SHORTFALL))
    fall = np.maximum(left[rows, last] - left[rows, after], 1e-12)
    part = np.clip((left[rows, last] - np.log(1 - goal)) / fall, 0, 1)
    low = np.take(budgets, last)
    high = np.take(budgets, after)
    between = np.where(short.any(axis=1), low * (high / low) ** part, budgets[0])
    return np.where(short[:, -1], np.inf, between)


def _with_gaps(run: Run, reference: Mapping[str, Any] | None) -> Run:
    trials = [each | {"gap_closed": gap_closed(each, reference)} for each in run["trials"]]
    return {key: run[key] for key in run if key != "format"} | {"trials": trials}


def _figures(runs: Sequence[Run], references: Mapping[str, Any]) -> dict[str, Any]:
    tasks = grouped(runs, lambda run: run["task"])
    budgets = runs[0]["budgets"]

    def tables(figure: Callable[[Run, Any], float]) -> list[Array]:
        """One for each task, with a row per seed and a column per budget."""
        return [
            np.array(
                [[figure(trial, references[task]) for trial in run["trials"]] for run in seeds]
            )
            for task, seeds in tasks.items()
        ]

    gaps = tables(credit)
    gap_errors = tables(error_of_gap)
    regrets = tables(lambda trial, _: trial["regret"])
    regret_errors = tables(_error_of_regret)
    curve = interquartile_mean(np.concatenate(gaps))[None]
    curves = resampled(*gaps, errors=gap_errors)

    def reaching(goal: float) -> dict[str, Any]:
        interval = None
        if curves is not None:
            ends = np.quantile(blocks_to(goal, budgets, curves), LEVELS, method="inverted_cdf")
            interval = list(map(_whole, ends))
        return {"blocks": _whole(blocks_to(goal, budgets, curve)[0]), "interval": interval}

    return {
        "tasks": len(tasks),
        "runs": len(runs),
        "simulated": sum(not all(t["exact"] for t in run["trials"]) for run in runs),
        "over_limit": sum(is_over_limit(run["trials"][-1], run["task"]) for run in runs),
        "caveat": caveats_of(runs),
        **{name: reaching(goal) for name, goal in GOALS.items()},
        "at": [
            {
                "blocks": blocks,
                "gap_closed": _at_budget(column, gaps, gap_errors),
                "regret": _at_budget(column, regrets, regret_errors),
                "cpu_seconds": fmean(run["trials"][column]["cpu_seconds"] for run in runs),
            }
            for column, blocks in enumerate(budgets)
        ],
    }


def _error_of_regret(trial: Run, reference: Mapping[str, Any]) -> float:
    """On the hard tier each block counts from the 100% mark, and an unused one from the score."""
    is_from_rewards = TASKS[reference["task"]].tests is not None
    of_best = trial["blocks"] * reference.get("best_error", 0.0) if is_from_rewards else 0.0
    of_score = (trial["blocks"] - trial["blocks_used"]) * trial["error"]
    # Errors in dB are shares of the reward.
    unit = abs(reference["best_reward"]) * math.log(10) / 10 if "best_reward" in reference else 1
    return unit * math.hypot(of_best, of_score)


def _at_budget(column: int, figures: list[Array], errors: list[Array]) -> dict[str, Any]:
    errors_there = [table[:, column] for table in errors]
    return estimate(*(table[:, column] for table in figures), errors=errors_there)._asdict()


def _whole(blocks: float) -> int | None:
    return round(blocks) if np.isfinite(blocks) else None
