"""Throughput against packet loss: the most that each kind of scheduler earns at each loss.

A solver's frontier is traced by a rising loss penalty, and OLLA's by a falling limit on outage.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from harq_gym._runtime import Progress
from harq_gym.envs.ids import ids_for
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.unwrapping import Stack
from harq_gym.scoring.evaluation import Sampling, estimate
from harq_gym.scoring.reference import Reference
from harq_gym.solvers.baselines import (
    NEED_SIZED_OLLA,
    PREDICTING_OLLA,
    SIZED_OLLA,
    TUNED_OLLA,
    baseline_policy,
)
from harq_gym.solvers.methods import lacks_solver, method_for

_PENALTIES = (0.0, 0.4, 1.0, 2.2, 4.5, 9.0, 20.0)  # times the ergodic capacity
_LIMITS = (None, 0.05, 0.02, 0.01, 0.005)
#: The rows of a comparison that become curves, and the names of those curves.
_OLLAS = {
    TUNED_OLLA: "whole-block OLLA",
    SIZED_OLLA: "sized OLLA",
    PREDICTING_OLLA: "OLLA with the predictor",
    NEED_SIZED_OLLA: "need-sized OLLA",
}


class Point(NamedTuple):
    outage: float
    throughput: float


def frontiers(stack: Stack, sampling: Sampling, rows: Sequence[str]) -> dict[str, list[Point]]:
    """By name, those of the solvers under both feedbacks and those of the tuned OLLAs in `rows`."""
    task = stack.task.without_limit().with_link(loss_penalty=0.0)
    curves = {}
    with Progress("tracing the frontiers"):
        for env_id in ids_for(task.link):
            own = task if env_id == task.env_id else Task(task.link, env_id, show_snr=task.show_snr)
            if not lacks_solver(own):
                name = f"{method_for(own).kind}, {own.feedback.label}"
                curves[name] = [_solved(own, penalty, sampling) for penalty in _PENALTIES]
        bare = stack.bare().on(task)
        for row in reversed(rows):
            if row in _OLLAS:
                curves[_OLLAS[row]] = [_olla(bare, row, limit, sampling) for limit in _LIMITS]
    return {name: sorted(set(points)) for name, points in curves.items()}


def _solved(task: Task, penalty: float, sampling: Sampling) -> Point:
    task = task.with_link(loss_penalty=penalty * task.link.ergodic_capacity)
    method = method_for(task)
    if method.proposer:  # whose own figures are only a model's
        policy = method.propose(task, is_rough=False).policy
        found = estimate(PolicyAdapter(policy, task), None, sampling)
        return Point(found.outage, found.throughput)
    top = Reference(replace(task, history=0), None, sampling).top
    return Point(top.outage, top.throughput)


def _olla(stack: Stack, row: str, limit: float | None, sampling: Sampling) -> Point:
    policy = baseline_policy(row, stack.task.limited_to(limit), stack.time_limit)
    found = estimate(PolicyAdapter(policy, stack), None, sampling)
    return Point(found.outage, found.throughput)
