"""Any policy's figures by simulation on many lanes of the link, with a confidence interval.

Blocks on one lane are correlated, but lanes are independent, so the interval comes from the spread
of the lanes' means. Where the mean SNR moves, lanes take even slices of its range in pairs, and
the interval comes from the differences within the pairs.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from harq_gym._runtime import Array, Progress, checks
from harq_gym.interop.adapter import LONG_EPISODE, PolicyAdapter
from harq_gym.interop.logs import Totals
from harq_gym.interop.probing import PolicyKind
from harq_gym.interop.rollouts import BareRollout, Rollout, WrappedRollout, lanes_in_a_copy
from harq_gym.interop.unwrapping import Stack
from harq_gym.link.parameters import Link
from harq_gym.mdp.counting import luck_of_fading
from harq_gym.mdp.policy_evaluation import SIMULATED
from harq_gym.scoring.control_variate import TdErrors, can_measure
from harq_gym.scoring.estimate import Estimate
from harq_gym.scoring.outage_interval import blocks_in_a_fade, outage_interval

_BLOCKS_PER_LANE = 2000
_FEWEST_LANES, _MOST_LANES = 64, 4096
_FEWEST_EPISODES = 4
_LONGEST_EPISODE = 20_000  # a longer time limit counts as none
_SEGMENTS = 10  # of each lane's run
_LOGGED_AT_ONCE = 2**20
_SURPRISE = 4.5  # standard errors, which chance passes about once in 30,000 runs


class Schedule(NamedTuple):
    lanes: int
    start_up: int
    blocks: int
    episode: int | None = None


def schedule_for(
    adapter: PolicyAdapter, kind: PolicyKind, steps: int, in_episodes: bool = False
) -> Schedule:
    """Whole episodes where they matter, and otherwise one long run after a start-up."""
    in_episodes |= has_long_memory(adapter, kind)
    in_episodes |= restarts(adapter) and kind is PolicyKind.STOCHASTIC
    wrapped, link = kind.is_stepped_from_python, adapter.task.link
    width = lanes_in_a_copy(adapter) if wrapped else 1
    width *= 2 if link.parts.mean.moves and width % 2 else 1
    limit = adapter.stack.time_limit
    if not (in_episodes or wrapped or link.parts.mean.moves or adapter.has_short_episodes):
        limit = None
    episode = limit and episode_of(adapter.stack)
    per_lane = max(episode, 1000) if episode else _BLOCKS_PER_LANE
    # Each lane costs a whole episode, and only a mean that moves needs many to cover its range.
    fewest = _FEWEST_EPISODES if episode and not link.parts.mean.moves else _FEWEST_LANES
    lanes = min(max(-(-steps // per_lane) if episode else steps // per_lane, fewest), _MOST_LANES)
    lanes = -(-lanes // width) * width
    blocks = max(-(-steps // lanes), 2)
    if episode:
        return Schedule(lanes, 0, -(-blocks // episode) * episode, episode)
    lifetime = link.max_rounds * link.harq_processes  # of a packet, in blocks
    return Schedule(lanes, max(300, 20 * lifetime, min(blocks // 4, 5000)), blocks)


def episode_of(stack: Stack) -> int | None:
    """The blocks in an episode, or None if episodes are so long that they are the long run."""
    return stack.time_limit if (stack.time_limit or 0) <= _LONGEST_EPISODE else None


def has_long_memory(adapter: PolicyAdapter, kind: PolicyKind) -> bool:
    """Whether the policy hands back a `state` that a reset would wipe, beyond pending packets."""
    return kind is PolicyKind.RECURRENT and adapter.remembers_past_packets


def restarts(adapter: PolicyAdapter) -> bool:
    """Whether a reset counts even for a policy with no long memory, as when it opens a trap."""
    return adapter.stack.restarts and episode_of(adapter.stack) is not None


def is_trapped(adapter: PolicyAdapter, throughput: float) -> bool:
    """Whether the link delivers next to nothing in the long run, which a reset may end."""
    return restarts(adapter) and throughput < 0.01 * adapter.task.link.max_rate


class _Tallies(NamedTuple):
    """All that a simulation counted. Each array has the shape (segments of the run, lanes)."""

    totals: Totals
    td_errors: Array  # or another control variate: noise whose mean is zero
    episodes: int
    largest_value: float  # of the |h| behind the TD errors


def simulated(
    adapter: PolicyAdapter, kind: PolicyKind, schedule: Schedule, seed: int | None, use_regret: bool
) -> Estimate:
    """Run the schedule. If the long run turns out not to stand for episodes, run those instead."""
    task = adapter.task
    has_td_errors = use_regret and can_measure(task) and not adapter.has_short_episodes
    tallies = _tallies(adapter, kind, schedule, seed, has_td_errors)
    blocks = tallies.totals.blocks.sum()
    if not blocks:
        raise checks.InputError("env's wrappers never stepped the link, so there is no throughput")
    if schedule.start_up and not task.link.parts.mean.moves:
        drifts = _drifts(tallies.totals)
        throughput = tallies.totals.bits.sum() / blocks
        if (drifts and restarts(adapter)) or is_trapped(adapter, throughput):
            schedule = schedule_for(adapter, kind, int(blocks), in_episodes=True)
            return simulated(adapter, kind, schedule, seed, use_regret)
        if drifts:
            warnings.warn(
                "throughput was still drifting after the start-up, as it does while a policy falls "
                "into a trap or learns slowly, so the interval may miss the long-run value; count "
                "more blocks, with steps= in simulate or compare",
                RuntimeWarning,
                stacklevel=3,
            )
    if blocks / tallies.episodes < LONG_EPISODE / 2 and schedule.blocks >= LONG_EPISODE:
        # A wrapper ends episodes so often that what they cut off must count.
        tallies.td_errors[:] = 0
    if use_regret and fades_slowly(adapter) and schedule.lanes >= _FEWEST_LANES:
        by_lane = Totals(*np.sum(tallies.totals, axis=1)).per_block()
        tallies.td_errors[:] = luck_of_fading(by_lane, task.link) * tallies.totals.blocks
    lanes_in_step = kind is PolicyKind.STOCHASTIC or (
        kind is PolicyKind.WRAPPED and not adapter.deterministic
    )
    return replace(_estimate(adapter, tallies, lanes_in_step), episode_length=schedule.episode)


def fades_slowly(adapter: PolicyAdapter) -> bool:
    """Whether the luck of the fading can serve as the control variate, in place of TD errors.

    The mean capacity must be known, so the mean SNR must not move, nor may a wrapper set it.
    """
    link = adapter.task.link
    is_steady = adapter.stack.is_bare and not link.parts.mean.moves
    return bool(link.rates) and link.parts.channel.has_memory and is_steady


def _tallies(
    adapter: PolicyAdapter, kind: PolicyKind, schedule: Schedule, seed: int | None, use_regret: bool
) -> _Tallies:
    segments = np.diff(np.arange(_SEGMENTS + 1) * schedule.blocks // _SEGMENTS).tolist()
    totals, errors = [], []
    episodes = 0
    largest_value = 0.0
    with Progress("simulating", schedule.lanes * schedule.blocks) as progress:
        for rollout in rollouts(adapter, kind, schedule, np.random.default_rng(seed)):
            td_errors = TdErrors(adapter.task, rollout.lanes) if use_regret else None
            if schedule.start_up:
                rollout.count(schedule.start_up)
            by_segment = [_tally(rollout, td_errors, n, progress) for n in segments if n]
            totals.append(np.stack([counted for counted, _ in by_segment], axis=1))
            errors.append(np.stack([error for _, error in by_segment]))
            episodes += rollout.episodes
            largest_value = max(largest_value, td_errors.largest_value if td_errors else 0)
    side_by_side = Totals(*np.concatenate(totals, axis=-1))
    return _Tallies(side_by_side, np.concatenate(errors, axis=-1), episodes, largest_value)


def rollouts(
    adapter: PolicyAdapter, kind: PolicyKind, schedule: Schedule, rng: np.random.Generator
) -> Iterator[Rollout]:
    mean, places = adapter.task.link.parts.mean, None
    if mean.moves:
        slices = schedule.lanes // 2
        within = np.random.default_rng(rng.integers(2**63)).random(schedule.lanes)
        places = mean.places_at((np.arange(schedule.lanes) // 2 + within) / slices)
    if not kind.is_stepped_from_python:
        yield BareRollout(adapter, rng, schedule.lanes, places, schedule.episode)
        return
    width = lanes_in_a_copy(adapter)
    at_once = width if kind is PolicyKind.STATEFUL else schedule.lanes
    for first in range(0, schedule.lanes, at_once):
        some = None if places is None else places[first : first + at_once]
        yield WrappedRollout(adapter, rng, at_once // width, some)


def _tally(
    rollout: Rollout, td_errors: TdErrors | None, steps: int, progress: Progress
) -> tuple[Totals, Array]:
    """Return each lane's totals over so many steps, and the sum of its TD errors."""
    totals = Totals.zeros(rollout.lanes)
    errors = np.zeros(rollout.lanes)
    at_once = max(_LOGGED_AT_ONCE // rollout.lanes, 1)
    for done in range(0, steps, at_once):
        now = min(at_once, steps - done)
        if td_errors is None:
            totals = totals.plus(rollout.count(now))
        else:
            log = rollout.run(now)
            totals = totals.plus(log.totals(rollout.lanes))
            errors += td_errors.of(log)
        progress.advance(now * rollout.lanes)
    return totals, errors


class _Mean(NamedTuple):
    mean: float
    standard_error: float
    freedom: int

    @property
    def half_width(self) -> float:
        return float(stdtrit(self.freedom, 0.975) * self.standard_error)


def _mean(sums: Array, blocks: Array, paired: bool) -> _Mean:
    """The mean per block, from independent groups of blocks."""
    mean = sums.sum() / blocks.sum()
    deviations, count = (sums - mean * blocks) / blocks.mean(), len(sums)
    if paired:
        differences = deviations[::2] - deviations[1::2]
        return _Mean(mean, float(np.sqrt(np.sum(differences**2)) / count), count // 2)
    return _Mean(mean, float(deviations.std(ddof=1) / np.sqrt(count)), count - 1)


def _estimate(adapter: PolicyAdapter, tallies: _Tallies, lanes_in_step: bool) -> Estimate:
    link = adapter.task.link
    R = link.max_rate
    totals = tallies.totals
    blocks = totals.blocks
    steps = int(blocks.sum())
    # How far the mean TD error can be from zero, since every episode ends somewhere.
    slack = tallies.largest_value * tallies.episodes / steps

    def mean_of(sums: Array) -> _Mean:
        by_lane = _mean(sums.sum(axis=0), blocks.sum(axis=0), link.parts.mean.moves)
        if not lanes_in_step or len(sums) < _SEGMENTS:
            return by_lane
        # A policy may draw one number for all lanes, and then only times are independent.
        by_time = _mean(sums.sum(axis=1), blocks.sum(axis=1), paired=False)
        return by_time if by_time.standard_error > 1.5 * by_lane.standard_error else by_lane

    plain = mean_of(totals.bits)
    td_errors = mean_of(tallies.td_errors)
    cut = mean_of(totals.bits - tallies.td_errors)
    # For a policy far from the optimum, or under a large penalty, the regret can be the noisier.
    best = min(cut, plain, key=lambda each: each.standard_error)
    # Something that never happened in n blocks may still have a probability of 3 / n.
    unseen = 3 * R / steps
    allowed = (
        _SURPRISE * td_errors.standard_error + slack + 4 * unseen * (1 + link.loss_penalty / R)
    )
    if abs(td_errors.mean) > allowed:
        best = plain
        warnings.warn(
            f"the plain count, {plain.mean:.4f}, and the count by regret, {cut.mean:.4f}, differ "
            "by more than chance: the environment and the solver disagree about this link. The "
            "plain count is reported; do not trust the optimum or exact scores here",
            RuntimeWarning,
            stacklevel=4,
        )
    throughput = float(max(best.mean, 0))
    plain_error = max(plain.half_width, unseen, _left_in_flight(totals, R))
    error = plain_error if best == plain else max(best.half_width, unseen)
    means = Totals(*(field.sum() / steps for field in totals))
    lost = float(means.lost)
    # The control variate corrects the packets delivered in the same proportion as their bits.
    delivered = float(means.delivered * throughput / means.bits if means.bits else throughput / R)
    outage = lost / (lost + delivered) if lost else 0.0
    low, high = _outage_interval(link, totals, lanes_in_step)
    bler = delay = None
    if "bler" in adapter.task.loss_figures:
        begun = max(means.delivered + lost, 1 / steps)
        bler = float(min(means.first_nacks / begun, 1))
        delay = float(means.delays / means.delivered) if means.delivered else None
    return Estimate(
        throughput=throughput,
        outage=outage,
        reward=throughput - link.loss_penalty * lost,
        error=error,
        interval=(throughput - error, throughput + error),
        steps=steps,
        _task=adapter.task,
        plain_throughput=float(plain.mean),
        plain_error=plain_error,
        method=SIMULATED,
        bler=bler,
        delay=delay,
        outage_interval=(min(low, outage), max(high, outage)),
    )


def _outage_interval(link: Link, totals: Totals, lanes_in_step: bool) -> tuple[float, float]:
    """By the spread between lanes, or if lanes may keep step by that between times if wider."""
    finished = totals.lost + totals.delivered
    burst = blocks_in_a_fade(link, int(totals.blocks.sum(axis=0).max()))
    intervals = [outage_interval(totals.lost.sum(axis=0), finished.sum(axis=0), burst)]
    if lanes_in_step and len(finished) == _SEGMENTS:
        intervals.append(outage_interval(totals.lost.sum(axis=1), finished.sum(axis=1), burst))
    return max(intervals, key=np.ptp)


def _left_in_flight(totals: Totals, R: float) -> float:
    """The error from packets that are pending as a count ends, if the lanes' spread misses it.

    On a nearly constant channel all lanes keep step, and so are all cut off alike.
    """
    bits = totals.bits.sum(axis=0)
    blocks = totals.blocks.sum(axis=0)
    is_ever_pending = totals.delivered.sum() < blocks.sum()
    return float(R / blocks.mean()) if is_ever_pending and bits.std() < R else 0.0


def _drifts(totals: Totals) -> bool:
    """Return whether the two halves of the run delivered packets at clearly different rates."""
    early, late = (Totals(*half.sum(axis=1)) for half in np.array_split(totals, 2, axis=1))
    change = late.delivered / np.maximum(late.blocks, 1)
    change -= early.delivered / np.maximum(early.blocks, 1)
    chance = 5 * change.std(ddof=1) / np.sqrt(len(change))
    one_packet_each = 2 / max(late.blocks.mean(), 1)  # by which lanes that keep step may differ
    return bool(abs(change.mean()) > chance + max(one_packet_each, 1e-3))
