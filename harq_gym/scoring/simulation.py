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
from harq_gym.interop.probing import PolicyKind
from harq_gym.interop.rollouts import (
    BITS,
    BLOCKS,
    DELAYS,
    DELIVERED,
    FIRST_NACKS,
    LOST,
    TOTALS,
    BareRollout,
    Rollout,
    WrappedRollout,
    lanes_in_a_copy,
)
from harq_gym.interop.unwrapping import Stack
from harq_gym.mdp.policy_evaluation import SIMULATED
from harq_gym.scoring.control_variate import TdErrors, can_measure
from harq_gym.scoring.estimate import Estimate

_BLOCKS_PER_LANE = 2000
_FEWEST_LANES, _MOST_LANES = 64, 4096
_FEWEST_EPISODES = 4
_LONGEST_EPISODE = 20_000  # a longer time limit counts as none
_SEGMENTS = 10  # of each lane's run
_LOGGED_AT_ONCE = 2**20
_SURPRISE = 4.5  # standard errors, which chance passes about once in 30,000 runs
TD_ERROR = len(TOTALS)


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
    return Schedule(lanes, max(300, 20 * link.max_rounds, min(blocks // 4, 5000)), blocks)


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


def simulated(
    adapter: PolicyAdapter, kind: PolicyKind, schedule: Schedule, seed: int | None, use_regret: bool
) -> Estimate:
    task, parts, episodes, slack = adapter.task, [], 0, 0.0
    use_regret = use_regret and can_measure(task) and not adapter.has_short_episodes
    segments = np.diff(np.arange(_SEGMENTS + 1) * schedule.blocks // _SEGMENTS).tolist()
    with Progress("simulating", schedule.lanes * schedule.blocks) as progress:
        for rollout in rollouts(adapter, kind, schedule, np.random.default_rng(seed)):
            td_errors = TdErrors(task, rollout.lanes) if use_regret else None
            if schedule.start_up:
                rollout.count(schedule.start_up)
            parts.append(
                [_tally(rollout, td_errors, steps, progress) for steps in segments if steps]
            )
            episodes += rollout.episodes
            slack = max(slack, td_errors.largest_value if td_errors else 0)
    tallies: Array = np.concatenate(parts, axis=2)  # by segment, figure and lane
    blocks = tallies[:, BLOCKS].sum()
    if not blocks:
        raise checks.InputError("env's wrappers never stepped the link, so there is no throughput")
    if schedule.start_up and not task.link.parts.mean.moves:
        drifts, throughput = _drifts(tallies), tallies[:, BITS].sum() / blocks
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
    if blocks / episodes < LONG_EPISODE / 2 and schedule.blocks >= LONG_EPISODE:
        tallies[:, TD_ERROR] = (
            0  # a wrapper ends episodes so often that what they cut off must count
        )
    in_step = kind is PolicyKind.STOCHASTIC or (
        kind is PolicyKind.WRAPPED and not adapter.deterministic
    )
    found = _estimate(adapter, tallies, slack * episodes / blocks, in_step)
    return replace(found, episode_length=schedule.episode)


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


def _tally(rollout: Rollout, td_errors: TdErrors | None, steps: int, progress: Progress) -> Array:
    tally, at_once = (
        np.zeros((TD_ERROR + 1, rollout.lanes)),
        max(_LOGGED_AT_ONCE // rollout.lanes, 1),
    )
    for done in range(0, steps, at_once):
        now = min(at_once, steps - done)
        if td_errors is None:
            tally[:TD_ERROR] += rollout.count(now)
        else:
            log = rollout.run(now)
            tally += [*log.totals(rollout.lanes), td_errors.of(log)]
        progress.advance(now * rollout.lanes)
    return tally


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


def _estimate(
    adapter: PolicyAdapter, tallies: Array, slack: float, lanes_in_step: bool
) -> Estimate:
    """`slack` is how far the mean TD error can be from zero, since every episode ends somewhere."""
    link, blocks = adapter.task.link, tallies[:, BLOCKS]
    R, steps = link.max_rate, int(blocks.sum())

    def mean_of(sums: Array) -> _Mean:
        by_lane = _mean(sums.sum(axis=0), blocks.sum(axis=0), link.parts.mean.moves)
        if not lanes_in_step or len(sums) < _SEGMENTS:
            return by_lane
        # A policy may draw one number for all lanes, and then only times are independent.
        by_time = _mean(sums.sum(axis=1), blocks.sum(axis=1), paired=False)
        return by_time if by_time.standard_error > 1.5 * by_lane.standard_error else by_lane

    plain, td_errors = mean_of(tallies[:, BITS]), mean_of(tallies[:, TD_ERROR])
    cut = mean_of(tallies[:, BITS] - tallies[:, TD_ERROR])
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
    plain_error = max(plain.half_width, unseen, _left_in_flight(tallies, R))
    error = plain_error if best == plain else max(best.half_width, unseen)
    bits, packets, lost = (tallies[:, each].sum() / steps for each in (BITS, DELIVERED, LOST))
    delivered, lost = float(packets * throughput / bits if bits else throughput / R), float(lost)
    nacks, begun = tallies[:, FIRST_NACKS].sum() / steps, max(packets + lost, 1 / steps)
    return Estimate(
        throughput=throughput,
        outage=lost / (lost + delivered) if lost else 0.0,
        reward=throughput - link.loss_penalty * lost,
        error=error,
        interval=(throughput - error, throughput + error),
        steps=steps,
        _task=adapter.task,
        plain_throughput=float(plain.mean),
        plain_error=plain_error,
        method=SIMULATED,
        bler=float(min(nacks / begun, 1)) if link.rates else None,
        delay=float(tallies[:, DELAYS].sum() / steps / packets) if link.rates and packets else None,
    )


def _left_in_flight(tallies: Array, R: float) -> float:
    """The error from packets that are pending as a count ends, if the lanes' spread misses it.

    On a nearly constant channel all lanes keep step, and so are all cut off alike.
    """
    bits, blocks = tallies[:, BITS].sum(axis=0), tallies[:, BLOCKS].sum(axis=0)
    is_ever_pending = tallies[:, DELIVERED].sum() < blocks.sum()
    return float(R / blocks.mean()) if is_ever_pending and bits.std() < R else 0.0


def _drifts(tallies: Array) -> bool:
    early, late = (half.sum(axis=0) for half in np.array_split(tallies, 2))
    change = late[DELIVERED] / np.maximum(late[BLOCKS], 1)
    change -= early[DELIVERED] / np.maximum(early[BLOCKS], 1)
    chance = 5 * change.std(ddof=1) / np.sqrt(len(change))
    one_packet_each = 2 / max(late[BLOCKS].mean(), 1)  # by which lanes that keep step may differ
    return bool(abs(change.mean()) > chance + max(one_packet_each, 1e-3))
