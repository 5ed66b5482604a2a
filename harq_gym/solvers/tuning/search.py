"""The settings of a simple rule that earn most on a link, within a limit on loss if there is one.

The search is the response-surface method. Every lane of a simulation runs the rule with settings of
its own, drawn from a box. One of the `surfaces` is fitted to the lanes' rewards, and another to
their losses. The next box lies around the best settings by those two fits. It is narrower in each
setting, except where the best lay at the box's edge, or where the fits are too flat to choose.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from harq_gym._runtime import Array, Progress
from harq_gym.envs.task import Task
from harq_gym.policies.base import Baseline
from harq_gym.solvers.cache import Entry, cached_for
from harq_gym.solvers.tuning.surfaces import predicted_mean, predicted_rate
from harq_gym.solvers.tuning.trial import Trial, lane_totals, trial

_STAGES = 6
_THOROUGH_STAGES = 10
_SHRINKING = 0.6  # a box's least width over the last one's
_NARROWEST = 0.3  # and over the first one's
_EDGE = 0.2  # of the box's width
_REACH = 0.15  # of that width. A lane so far outside the box has about a third of the weight.
_BLOCKS_PER_STAGE = 400_000
_CODED_BLOCKS_PER_STAGE = 128_000
_FEWEST_LANES = 128  # a fit has up to three dozen coefficients
_CANDIDATES = 10_000  # at which the fits are read
_LEADERS = 200  # the best of them
_DEVIATIONS = 4.0  # standard deviations of the leaders' settings, which the next box must hold
_MOST_TRIALS = 4
# A search's last box may hold nothing that is safe enough. The next then aims lower, at this part
# of the limit.
_CAUTIONS = (0.95, 0.65, 0.25)
_SEED = 38_212  # the winner is then scored on other channels


class Range(NamedTuple):
    """Of one setting: where the first box lies, and how far the later ones may move."""

    lowest: float
    first_low: float
    first_high: float
    highest: float


class Rule(Hashable, Protocol):
    """A family of simple policies. Its `repr` names it in the cache."""

    def ranges(self, task: Task) -> list[Range]: ...

    def simplest(self, task: Task) -> Task:
        """Return a task on which the rule earns the same, so that tasks can share a search."""

    def policy(self, task: Task, settings: Any) -> Baseline:
        """Each setting is a number, or an array with an entry for each lane."""


@dataclass(frozen=True)
class Search:
    """What is to be tuned. An `effort` above 1 multiplies the lanes, and adds stages."""

    rule: Rule
    task: Task
    episode: int | None  # its blocks, or None for the long run
    effort: int = 1

    def trial(self, settings: list[float], max_outage: float | None) -> Trial:
        policy = self.rule.policy(self.task, settings)
        return trial(policy, self.task, max_outage, [repr(self.rule), settings], self.episode)


@lru_cache(maxsize=64)
def best_settings(search: Search, max_outage: float | None) -> list[float]:
    """Return the best within the limit, or else those that lose least."""

    def tune() -> Entry:
        with Progress("tuning a baseline"):
            if max_outage is None:
                return {"settings": np.exp(_narrowed(search, 1.0).best(1.0))}
            return {"settings": np.array(_best_within(search, max_outage))}

    key = [repr(search.rule), search.episode, search.effort, max_outage]
    return list(cached_for("settings", search.task, key, tune)["settings"].tolist())


def _best_within(search: Search, max_outage: float) -> list[float]:
    """The fits propose settings, and a trial checks them. Each trial corrects the next proposal."""
    tried: dict[tuple[float, ...], Trial] = {}
    for caution in _CAUTIONS:
        aim = caution * max_outage
        fits = _narrowed(search, aim)
        for _ in range(_MOST_TRIALS):
            settings = tuple(np.exp(fits.best(aim)).tolist())
            if settings in tried:
                break
            found = tried[settings] = search.trial(list(settings), max_outage)
            is_unhindered = found.keeps_limit and fits.is_within(aim)
            if found.is_just_within or is_unhindered:
                break
            aim *= math.exp(-found.excess)
        if any(each.keeps_limit for each in tried.values()):
            break
    return list(max(tried, key=lambda settings: tried[settings].rank))


class _Lanes(NamedTuple):
    """The lanes of one stage, each with its settings and its means. Stages stack in front."""

    log_settings: Array  # (lanes, settings)
    reward: Array
    outage: Array
    finished: Array  # packets per block


class _Fits(NamedTuple):
    """The reward and the outage that the two fits predict for many candidate settings."""

    log_settings: Array
    reward: Array
    outage: Array

    def leaders(self, max_outage: float) -> Array:
        """Return the candidates that earn most within the limit, or else that lose least."""
        excess = np.maximum(self.outage - max_outage, 0)
        best_first = np.lexsort([-self.reward, excess])
        return self.log_settings[best_first[:_LEADERS]]

    def best(self, max_outage: float) -> Array:
        """Return the leaders' middle. The very best is often in a corner, where fits err most."""
        return self.leaders(max_outage).mean(axis=0)

    def is_within(self, max_outage: float) -> bool:
        """Whether the candidate that earns most of all keeps the limit."""
        return bool(self.outage[self.reward.argmax()] <= max_outage)


def _narrowed(search: Search, max_outage: float) -> _Fits:
    """Narrow the box stage by stage, and return the fits in the last one."""
    lowest, low, high, highest = np.log(search.rule.ranges(search.task)).T
    first_width = high - low
    stages = [_simulated_lanes(search, tuple(low), tuple(high), 0)]  # a fit needs two
    for stage in range(1, _THOROUGH_STAGES if search.effort > 1 else _STAGES):
        stages.append(_simulated_lanes(search, tuple(low), tuple(high), stage))
        every_lane = _Lanes(*map(np.stack, zip(*stages, strict=True)))
        fits = _fitted(every_lane, low, high)
        best = fits.best(max_outage)

        width = high - low
        goes_down = (best < low + _EDGE * width) & (low > lowest + 1e-9)
        goes_up = (best > high - _EDGE * width) & (high < highest - 1e-9)
        narrowest = np.maximum(_SHRINKING * width, _NARROWEST * first_width)
        narrower = np.clip(_DEVIATIONS * fits.leaders(max_outage).std(axis=0), narrowest, width)
        width = np.where(goes_down | goes_up, width, narrower)
        low = np.clip(best - width / 2, lowest, highest - width)
        high = low + width
    return fits


@lru_cache(maxsize=64)  # searches under different limits begin alike
def _simulated_lanes(
    search: Search, low: tuple[float, ...], high: tuple[float, ...], stage: int
) -> _Lanes:
    link = search.task.link
    rng = np.random.default_rng([_SEED, stage, 1])
    blocks = _CODED_BLOCKS_PER_STAGE if link.code else _BLOCKS_PER_STAGE
    lanes = max(blocks // max(search.episode or 2000, 1000), _FEWEST_LANES)
    lanes *= search.effort
    log_settings = rng.uniform(low, high, (lanes, len(low)))

    policy = search.rule.policy(search.task, np.exp(log_settings.T))
    channels = np.random.default_rng(_SEED)  # the same at every stage
    means = lane_totals(policy, search.task, channels, lanes, search.episode).per_block()
    finished = np.maximum(means.lost + means.delivered, 1e-12)
    return _Lanes(
        log_settings,
        reward=means.bits - link.loss_penalty * means.lost,
        outage=means.lost / finished,
        finished=finished,
    )


def _fitted(lanes: _Lanes, low: Array, high: Array) -> _Fits:
    """Fit the lanes in and near the box, and read the fits at random places in it."""
    width = np.maximum(high - low, 1e-9)
    places = (lanes.log_settings - low) / width  # from 0 to 1 in the box
    distance = np.linalg.norm(places - places.clip(0, 1), axis=-1)
    weights = np.exp(-((distance / _REACH) ** 2)) + 1e-12
    candidates = np.random.default_rng(_SEED).random((_CANDIDATES, len(low)))
    reward = predicted_mean(places, lanes.reward, weights, candidates)
    outage = predicted_rate(places, lanes.outage, weights * lanes.finished, candidates)
    return _Fits(low + candidates * width, reward, outage)
