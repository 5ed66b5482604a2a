"""A policy's long-run means on a problem, by simulation.

A policy that remembers meets only real episodes. Their first tenth is not counted, so that a
favourable start, such as a full battery, earns it nothing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.interop.steps.adapt import Adapted
from harq_gym.interop.steps.classify import PolicyKind
from harq_gym.interop.steps.roll_out import Rollout
from harq_gym.interop.unwrapping import episode_under
from harq_gym.mdp.means import Mean, mean_of
from harq_gym.protocol.envs import ProblemVectorEnv

_USUAL_STEPS = 1_000_000
_STEPS_FROM_PYTHON = 200_000
_FEWEST_RUNS = 16
_MOST_LANES = 4096
_MOST_LANES_FROM_PYTHON = 64
_START_UP = 500
_STEPS_OF_A_RUN = 2000
_LONGER_START_UPS = (1, 8, 64)
_DRIFT = 5  # standard errors, between the two halves of the runs


class Count(NamedTuple):
    """The mean of each outcome, with half the width of its 95% interval."""

    means: Array
    errors: Array
    steps: int
    episode_length: int | None


def counted(actor: Adapted, kind: PolicyKind, steps: int | None, seed: int | None) -> Count:
    steps = steps or (_STEPS_FROM_PYTHON if kind.is_stepped_from_python else _USUAL_STEPS)
    rng = np.random.default_rng(seed)
    episode = episode_under(actor.wrapping.time_limit)
    if episode and kind not in (PolicyKind.MEMORYLESS, PolicyKind.STOCHASTIC):
        start_up = episode // 10
        return _as_count(_runs(actor, kind, steps, rng, start_up, episode - start_up), episode)

    length = min(_STEPS_OF_A_RUN, max(steps // _FEWEST_RUNS, 2))
    for times in _LONGER_START_UPS:
        halves = _runs(actor, kind, steps, rng, times * _START_UP, length)
        if not _drifts(halves):
            return _as_count(halves, None)
    raise InputError(
        f"the policy has no long run within reach: after {_LONGER_START_UPS[-1] * _START_UP:,} "
        "steps its means still drift"
    )


def _runs(
    actor: Adapted, kind: PolicyKind, steps: int, rng: np.random.Generator,
    start_up: int, length: int,
) -> Array:  # fmt: skip
    """Return totals by half of a run, by "steps" or outcome, and by run. Each run starts afresh."""
    wrapping = actor.wrapping
    outcomes = wrapping.task.outcomes
    wanted = max(math.ceil(steps / length), _FEWEST_RUNS)
    make_envs, lanes = lanes_for(actor, kind, wanted)
    batches = []
    for _ in range(math.ceil(wanted / lanes)):
        rollout = Rollout(actor, make_envs(), outcomes[1:], rng)
        rollout.count(start_up)
        halves = rollout.count(length // 2), rollout.count(length - length // 2)
        batches.append(
            [[half[name] + np.zeros(lanes) for name in ("steps", *outcomes)] for half in halves]
        )
    return np.concatenate(batches, axis=-1)


def lanes_for(actor: Adapted, kind: PolicyKind, runs: int) -> tuple[Callable[[], object], int]:
    """Return what makes the `envs` of a `Rollout`, and how many of so many runs it can hold."""
    wrapping = actor.wrapping
    if not kind.is_stepped_from_python:
        lanes = min(runs, _MOST_LANES)
        return lambda: ProblemVectorEnv(wrapping.task, lanes), lanes
    width = wrapping.checked_width()
    is_alone = kind is PolicyKind.STATEFUL
    lanes = width * (1 if is_alone else math.ceil(min(runs, _MOST_LANES_FROM_PYTHON) / width))
    return lambda: [wrapping.make_env() for _ in range(lanes)], lanes


def _drifts(halves: Array) -> bool:
    first, second = halves[:, 1:] / np.maximum(halves[:, :1], 1)
    changes = [mean_of(change, np.ones(len(change))) for change in second - first]
    sizes = np.abs(second).mean(axis=1)
    return any(
        abs(change.mean) > _DRIFT * change.standard_error + 1e-2 * size
        for change, size in zip(changes, sizes, strict=True)
    )


def _as_count(halves: Array, episode: int | None) -> Count:
    steps, *totals = halves.sum(axis=0)
    means = [mean_of(each, steps) for each in totals]
    errors = [_error(mean, each, steps) for mean, each in zip(means, totals, strict=True)]
    return Count(
        np.array([each.mean for each in means]), np.array(errors), int(steps.sum()), episode
    )


def _error(mean: Mean, totals: Array, steps: Array) -> float:
    """An outcome that some runs never met is rare, and three more could well have occurred."""
    if totals.all():
        return mean.half_width
    one_event = np.abs(totals[totals != 0]).min() if totals.any() else 1.0
    return math.hypot(mean.half_width, 3 * one_event / steps.sum())
