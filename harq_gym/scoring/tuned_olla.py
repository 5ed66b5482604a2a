"""OLLA with the settings that earn most on a link, within a limit on packet loss if there is one.

The search is the response-surface method. Every lane of a simulation runs OLLA with settings of
its own, drawn from a box. A quadratic is fitted to the lanes' rewards, and another to their losses.
The next box is smaller, and lies around the best settings by those two fits. The smallest box goes
on moving for as long as that pays.
"""

import warnings
from dataclasses import replace
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError, Progress, checks
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.probing import PolicyKind
from harq_gym.interop.unwrapping import Stack, stack_of
from harq_gym.policies.olla import OllaPolicy, require_time_sharing
from harq_gym.policies.predictor import with_predictor
from harq_gym.scoring.simulation import episode_of, rollouts, schedule_for, simulated
from harq_gym.solvers.cache import Entry, cached_for
from harq_gym.solvers.conventional import without_sharing
from harq_gym.solvers.outage_limit import CountedLimit

#: The ranges of `target_bler`, `step_db` and `retransmission`. They are searched in logarithms.
_LOWEST, _HIGHEST = np.log([0.004, 0.05, 0.05]), np.log([0.65, 2.0, 2.5])
# On a channel with memory NACKs come in bursts, and smaller steps can be best. A first box that
# wide would mislead the fits, so only the later boxes may move down to them.
_LOWEST_WITH_MEMORY = np.log([0.004, 0.005, 0.05])
_BOX_WIDTHS = (1.0, 0.55, 0.3, *[0.18] * 7)  # of each stage, as parts of those ranges
_LEAST_GAIN = 0.001  # of the reward. If moving the smallest box promises less, the search ends.
_BLOCKS_PER_STAGE, _CODED_BLOCKS_PER_STAGE = 768_000, 192_000
_FEWEST_LANES = 128  # a fit has a dozen coefficients
_CANDIDATES = 20_000  # at which the fits are read
_MOST_COUNTS = 5
# A search's last box may hold nothing that is safe enough. The next then aims lower, at this part
# of the limit.
_CAUTIONS = (1.0, 0.7, 0.3)
_SEED = 38_212  # the winner is then scored on other channels


def tuned_olla_policy(
    env: Any, *, sized: bool = False, max_outage: float | None = None, predictor: bool = False
) -> Any:
    """Return `olla_policy` with the settings that earn the highest reward in the episodes of `env`.

    The search covers `target_bler` from 0.4% to 65%, `step_db` from 0.05 to 2 and, for sized OLLA,
    `retransmission` from 0.05 to 2.5. On a channel with memory the step may fall to 0.005. The
    search runs on other seeds than those that scores use, and on a log only on its first half.

    Args:
        env: An environment with `rates`. The search leaves out its wrappers.
        sized: Tune sized OLLA, whose retransmissions share their block with a new packet.
        max_outage: The largest share of packets that may be lost. A count confirms it. If no
            settings keep it, there is a warning, and the result loses as few as OLLA can.
        predictor: As for `olla_policy`.

    Returns:
        An `olla_policy`, whose attributes hold the settings.

    Example:
        >>> env = gym.make("MultiPacketHARQRate-v0")
        >>> harq_gym.tuned_olla_policy(env).target_bler > 0.1
        True
    """
    stack = stack_of(env)
    task = stack.task
    task.require_rates("tuned_olla_policy")
    if checks.flag("sized", sized):
        require_time_sharing(task, "sized OLLA")
    if max_outage is not None:
        max_outage = checks.real("max_outage", max_outage, 0, 1)
        if task.link.loss_penalty:
            raise InputError("max_outage takes the place of loss_penalty, so the link's must be 0")
    return tuned(OllaPolicy, stack, sized, max_outage, checks.flag("predictor", predictor))


def tuned(
    kind: type[OllaPolicy], stack: Stack, sized: bool, max_outage: float | None,
    predictor: bool = False, thorough: bool = False,
) -> Any:  # fmt: skip
    """Do the same for OLLA or a variant of it, with arguments that have been checked.

    A `thorough` search runs all its stages, however little they promise.
    """
    task = stack.task.on(stack.task.link.for_fitting())
    simplest = replace(task, history=0) if sized else without_sharing(task)
    problem = _Problem(kind, simplest, episode_of(stack), sized, predictor, thorough)
    *settings, outage = _tuned(problem, max_outage)
    if max_outage is not None and outage > max_outage:
        warnings.warn(
            f"OLLA cannot keep max_outage={max_outage:g} on this link: with the safest settings "
            f"found it loses {outage:.3g} of its packets",
            RuntimeWarning,
            stacklevel=3,
        )
    return problem._replace(task=stack.task).policy(settings)


class _Problem(NamedTuple):
    """What is to be tuned."""

    kind: type[OllaPolicy]
    task: Task
    episode: int | None  # its blocks, or None for the long run
    sized: bool
    predictor: bool
    thorough: bool

    def policy(self, settings: Any) -> Any:
        olla = self.kind(self.task, *settings)
        return with_predictor(olla) if self.predictor else olla

    def adapter(self, settings: Any) -> PolicyAdapter:
        return PolicyAdapter(self.policy(settings), Stack(self.task, self.episode, self.episode))

    def counted_outage(self, settings: list[float], blocks: float) -> float:
        adapter = self.adapter(settings)
        schedule = schedule_for(adapter, PolicyKind.RECURRENT, int(blocks))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # whoever scores the result is warned of any drift
            return simulated(adapter, PolicyKind.RECURRENT, schedule, _SEED, False).outage


class _Lanes(NamedTuple):
    """The lanes of a search, each with its settings and its means."""

    log_settings: Array  # (lanes, settings)
    reward: Array
    outage: Array
    capacity: Array  # of the blocks that it happened to get


class _Fits(NamedTuple):
    """The reward and the outage that the two fits predict for many candidate settings."""

    log_settings: Array
    reward: Array
    outage: Array

    def best(self, max_outage: float) -> Array:
        """The candidate that earns most within the limit, or else the one that loses least."""
        is_within = self.outage <= max(max_outage, self.outage.min())
        return self.log_settings[np.argmax(np.where(is_within, self.reward, -np.inf))]

    def reward_at(self, log_settings: Array) -> float:
        """That of the nearest candidate."""
        distances = np.sum((self.log_settings - log_settings) ** 2, axis=1)
        return float(self.reward[distances.argmin()])


@lru_cache(maxsize=64)
def _tuned(problem: _Problem, max_outage: float | None) -> list[float]:
    """The settings, and last their counted outage, which is 0 if there is no limit to count for."""

    def tune() -> Entry:
        with Progress("tuning OLLA"):
            if max_outage is None:
                return {"found": np.r_[np.exp(_search(problem, 1.0).best(1.0)), 0.0]}
            return {"found": np.array(_tuned_within(problem, max_outage))}

    kind, task, *options = problem
    key = [kind.__name__, *options, max_outage]
    return list(cached_for("olla", task, key, tune)["found"].tolist())


def _tuned_within(problem: _Problem, max_outage: float) -> list[float]:
    """The fits propose settings, and a count checks them. Each count corrects the next proposal."""
    limit = CountedLimit.of(problem.task.link, max_outage)
    settings = _tuned(problem, None)[:-1]
    outage = problem.counted_outage(settings, limit.blocks)
    if outage <= limit.highest:
        return [*settings, outage]

    tried = {outage: settings}
    for caution in _CAUTIONS:
        fits = _search(problem, caution * limit.highest)
        _count_proposals(problem, fits, limit, tried)
        if min(tried) <= limit.highest:
            break
    outage = max((each for each in tried if each <= limit.highest), default=min(tried))
    return [*tried[outage], outage]


def _count_proposals(
    problem: _Problem, fits: _Fits, limit: CountedLimit, tried: dict[float, list[float]]
) -> None:
    """Add settings to `tried`, by their counted outage, until one is just within the limit."""
    middle = limit.highest * np.exp(-limit.slack / 2)  # of the outages that are near enough
    aim = middle
    for _ in range(_MOST_COUNTS):
        settings = np.exp(fits.best(aim)).tolist()
        if settings in tried.values():
            return
        outage = problem.counted_outage(settings, limit.blocks)
        tried[outage] = settings
        if limit.highest * np.exp(-limit.slack) <= outage <= limit.highest:
            return
        aim *= middle / outage if outage else 2


def _search(problem: _Problem, max_outage: float) -> _Fits:
    """Narrow the box stage by stage, and return the fits in the last one."""
    count = 3 if problem.sized else 2
    lowest, highest = _LOWEST[:count], _HIGHEST[:count]
    floor = _LOWEST_WITH_MEMORY[:count] if problem.task.link.parts.channel.has_memory else lowest
    centre = (lowest + highest) / 2
    stages = []
    for stage, part in enumerate(_BOX_WIDTHS):
        width = part * (highest - lowest)
        low = np.clip(centre - width / 2, floor if stage else lowest, highest - width)
        stages.append(_simulated_lanes(problem, tuple(low), tuple(low + width), stage))
        every_lane = _Lanes(*map(np.concatenate, zip(*stages, strict=True)))
        fits = _fitted(every_lane, low, low + width)
        last_centre, centre = centre, fits.best(max_outage)
        before, after = fits.reward_at(last_centre), fits.reward_at(centre)
        has_settled = abs(after - before) <= _LEAST_GAIN * abs(after)
        if part == _BOX_WIDTHS[-1] and has_settled and not problem.thorough:
            break
    return fits


@lru_cache(maxsize=32)  # searches under different limits begin alike
def _simulated_lanes(
    problem: _Problem, low: tuple[float, ...], high: tuple[float, ...], stage: int
) -> _Lanes:
    link = problem.task.link
    rng = np.random.default_rng([_SEED, stage])
    blocks = _CODED_BLOCKS_PER_STAGE if link.code else _BLOCKS_PER_STAGE
    schedule = schedule_for(problem.adapter(np.exp(low)), PolicyKind.RECURRENT, blocks)
    lanes = max(schedule.lanes, _FEWEST_LANES)
    log_settings = rng.uniform(low, high, (lanes, len(low)))

    adapter = problem.adapter(np.exp(log_settings.T))
    (rollout,) = rollouts(adapter, PolicyKind.RECURRENT, schedule._replace(lanes=lanes), rng)
    rollout.count(schedule.start_up)
    means = rollout.count(schedule.blocks).per_block()
    return _Lanes(
        log_settings,
        reward=means.bits - link.loss_penalty * means.lost,
        outage=means.lost / np.maximum(means.lost + means.delivered, 1e-12),
        capacity=means.capacity,
    )


def _fitted(lanes: _Lanes, low: Array, high: Array) -> _Fits:
    """Fit the lanes that lie in the box, and read the fits at random places in it."""
    is_inside = np.all((lanes.log_settings >= low) & (lanes.log_settings <= high), axis=1)
    lanes = _Lanes(*(field[is_inside] for field in lanes))
    # Much of a lane's luck shows in its capacity. Terms for it take that noise out of the fits.
    luck = lanes.capacity - lanes.capacity.mean()
    terms = _quadratic_terms(lanes.log_settings)
    design = np.column_stack([terms, luck, luck**2 - np.mean(luck**2)])
    # The root of a count is about as noisy at any size, as least squares assumes.
    measured = np.column_stack([lanes.reward, np.sqrt(lanes.outage)])
    coefficients = np.linalg.lstsq(design, measured, rcond=None)[0][: terms.shape[1]]

    candidates = np.random.default_rng(_SEED).uniform(low, high, (_CANDIDATES, len(low)))
    reward, root_of_outage = (_quadratic_terms(candidates) @ coefficients).T
    return _Fits(candidates, reward, np.maximum(root_of_outage, 0) ** 2)


def _quadratic_terms(points: Array) -> Array:
    """A row for each point: 1, its coordinates, and their products two at a time."""
    columns = [np.ones(len(points)), *points.T]
    return np.column_stack([a * b for a, b in combinations_with_replacement(columns, 2)])
