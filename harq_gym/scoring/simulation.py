"""Any policy's figures by simulation on many lanes of the link: for how long, and in which runs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError, Progress
from harq_gym.interop.adapter import LONG_EPISODE, PolicyAdapter
from harq_gym.interop.logs import LOGGED_AT_ONCE, Totals
from harq_gym.interop.rollouts import BareRollout, LinkRollout, WrappedRollout
from harq_gym.interop.steps.classify import PolicyKind
from harq_gym.link.channel import Recorded
from harq_gym.mdp.counting import luck_of_fading
from harq_gym.mdp.stretches import Stretches, starting_at, trace_of, worth_counting
from harq_gym.scoring.control_variate import TdErrors, can_measure
from harq_gym.scoring.estimate import Estimate
from harq_gym.scoring.tallies import SEGMENTS, Tallies, estimate_from

CHECKING_STEPS = 64_000
_BLOCKS_PER_LANE = 2000
_FEWEST_LANES = 64
_MOST_LANES = 4096
_FEWEST_EPISODES = 4
_LONGER_RUNS = 2  # for a throughput that drifts
_LANES_OF_LONGER_RUNS = 512
# In standard errors: the change that shows a drift, and that which shows it has not yet ended.
_DRIFT = 5
_REMAINING_DRIFT = 3


class Schedule(NamedTuple):
    lanes: int
    start_up: int
    blocks: int
    episode: int | None = None


def schedule_for(adapter: PolicyAdapter, steps: int, in_episodes: bool = False) -> Schedule:
    """Whole episodes where they matter, and otherwise one long run after a start-up."""
    in_episodes |= _has_long_memory(adapter)
    in_episodes |= _restarts(adapter) and adapter.kind is PolicyKind.STOCHASTIC
    wrapped = adapter.kind.is_stepped_from_python
    link = adapter.task.link
    steps = worth_counting(link, steps)
    width = adapter.stack.checked_width() if wrapped else 1
    width *= 2 if link.parts.mean.moves and width % 2 else 1
    in_episodes |= wrapped or link.parts.mean.moves or adapter.has_short_episodes
    episode = adapter.episode if in_episodes else None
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


def _has_long_memory(adapter: PolicyAdapter) -> bool:
    """Whether the policy hands back a `state` that a reset would wipe, beyond pending packets."""
    return adapter.kind is PolicyKind.RECURRENT and adapter.remembers_past_packets


def _restarts(adapter: PolicyAdapter) -> bool:
    """Whether a reset counts even for a policy with no long memory, as when it opens a trap."""
    return adapter.stack.restarts and adapter.episode is not None


def _is_trapped(adapter: PolicyAdapter, throughput: float) -> bool:
    """Whether the link delivers next to nothing in the long run, which a reset may end."""
    return _restarts(adapter) and throughput < 0.01 * adapter.task.link.max_rate


def holds_in_episodes(adapter: PolicyAdapter, long_run: Estimate) -> bool:
    """Return whether a long-run score stands for episodes too. In doubt, some are counted."""
    forgets = _has_long_memory(adapter) and adapter.episode
    if not (forgets or may_differ_in_episodes(adapter, long_run)):
        return True
    schedule = schedule_for(adapter, CHECKING_STEPS, in_episodes=True)
    run = simulated(adapter, schedule, seed=1, use_regret=False)
    return abs(run.throughput - long_run.throughput) <= 2 * run.error + long_run.error


def may_differ_in_episodes(adapter: PolicyAdapter, long_run: Estimate) -> bool:
    """A reset clears a history and opens a trap, and either may take most of an episode."""
    reads_history = adapter.task.history > 0 and adapter.remembers_past_packets
    return (reads_history and _restarts(adapter)) or _is_trapped(adapter, long_run.throughput)


class NoLongRunError(InputError):
    """The throughput went on drifting for as long as it was counted."""


def simulated(
    adapter: PolicyAdapter, schedule: Schedule, seed: int | None, use_regret: bool
) -> Estimate:
    """Run the schedule. If the long run turns out not to stand for episodes, run those instead.

    If the throughput drifts and there are no episodes to go by, run on until it has settled.
    """
    tallies = _tallies(adapter, schedule, seed, use_regret)
    if schedule.start_up:
        drifts = _drifts(tallies, _DRIFT)
        throughput = tallies.totals.bits.sum() / tallies.steps
        if (drifts and _restarts(adapter)) or _is_trapped(adapter, throughput):
            schedule = schedule_for(adapter, tallies.steps, in_episodes=True)
            tallies = _tallies(adapter, schedule, seed, use_regret)
        elif drifts:
            tallies = _settled(adapter, schedule, seed, use_regret)
    return replace(estimate_from(tallies, adapter.task), episode_length=schedule.episode)


def _settled(
    adapter: PolicyAdapter, schedule: Schedule, seed: int | None, use_regret: bool
) -> Tallies:
    """Return the second half of the first longer run in which the throughput stands still."""
    lanes = schedule.lanes
    if not adapter.kind.is_stepped_from_python:
        lanes = min(lanes, _LANES_OF_LONGER_RUNS)
    blocks = 2 * (schedule.start_up + schedule.blocks) * schedule.lanes // lanes
    for run in range(_LONGER_RUNS):
        half = blocks * 4**run
        tallies = _tallies(adapter, Schedule(lanes, half, half), seed, use_regret)
        if not _drifts(tallies, _REMAINING_DRIFT):
            return tallies
    raise NoLongRunError(
        f"policy's throughput was still drifting after {2 * half:,} blocks on each lane, as it "
        "does while a policy falls into a trap or learns slowly, so its long-run value is unknown; "
        "raise steps, or score it in episodes, on an env from gym.make with max_episode_steps"
    )


def _drifts(tallies: Tallies, standard_errors: float) -> bool:
    """Return whether the two halves of the run had clearly different throughputs."""
    totals = tallies.totals
    early, late = (Totals(*half.sum(axis=1)) for half in np.array_split(totals, 2, axis=1))
    change = late.bits / np.maximum(late.blocks, 1) - early.bits / np.maximum(early.blocks, 1)
    chance = standard_errors * change.std(ddof=1) / np.sqrt(len(change))
    if tallies.goes_by_time:
        by_time = totals.bits.sum(axis=1) / np.maximum(totals.blocks.sum(axis=1), 1)
        # Steps from one segment to the next show their noise, and little of a drift.
        noise = np.diff(by_time).std(ddof=1) / np.sqrt(2)
        chance = max(chance, standard_errors * 2 * noise / np.sqrt(SEGMENTS))
    # Lanes that keep step may all gain a packet in one half, and miss it in the other.
    packet_bits = totals.bits.sum() / max(totals.delivered.sum(), 1)
    one_packet_each = 2 * packet_bits / max(late.blocks.mean(), 1)
    return bool(abs(change.mean()) > chance + one_packet_each)


def fades_slowly(adapter: PolicyAdapter) -> bool:
    """Whether the luck of the fading can serve as the control variate, in place of TD errors.

    The mean capacity must be known, so the mean SNR must not move, nor may a wrapper set it.
    """
    link = adapter.task.link
    is_steady = adapter.stack.is_bare and not link.parts.mean.moves
    return bool(link.rates) and link.parts.channel.has_memory and is_steady


def _tallies(
    adapter: PolicyAdapter, schedule: Schedule, seed: int | None, use_regret: bool
) -> Tallies:
    task = adapter.task
    has_td_errors = use_regret and can_measure(task) and not adapter.has_short_episodes
    tallies = _plain_tallies(adapter, schedule, seed, has_td_errors)
    totals = tallies.plain
    noise = tallies.noise

    # A rollout may begin one more episode as it ends, so it can seem to have twice as many.
    seeming_episode = tallies.steps / tallies.episodes
    if seeming_episode < LONG_EPISODE / 2 and schedule.blocks >= LONG_EPISODE:
        # A wrapper ends episodes so often that what they cut off must count.
        noise = np.zeros_like(noise)
    elif schedule.episode and LONG_EPISODE <= schedule.episode <= 2 * seeming_episode:
        totals = totals.with_packets_in_flight(schedule.episode)
        if has_td_errors:  # they give these packets the optimum's value, which takes the place
            noise = noise + totals.bits - tallies.plain.bits
    if use_regret and fades_slowly(adapter) and schedule.lanes >= _FEWEST_LANES:
        by_lane = Totals(*np.sum(totals, axis=1)).per_block()
        noise = luck_of_fading(by_lane, task.link) * totals.blocks
    return tallies._replace(totals=totals, noise=noise)


def _plain_tallies(
    adapter: PolicyAdapter, schedule: Schedule, seed: int | None, use_td: bool
) -> Tallies:
    segments = np.diff(np.arange(SEGMENTS + 1) * schedule.blocks // SEGMENTS).tolist()
    trace = trace_of(adapter.task.link)
    stretches = Stretches(trace) if trace else None
    totals = []
    errors = []
    episodes = 0
    largest_value = 0.0
    with Progress("simulating", schedule.lanes * schedule.blocks) as progress:
        for rollout, places in rollouts(adapter, schedule, np.random.default_rng(seed)):
            td_errors = TdErrors(adapter.task, rollout.lanes) if use_td else None
            counter = _Counter(rollout, td_errors, stretches, places, progress)
            counter.skip(schedule.start_up)
            by_segment = [counter.count(steps) for steps in segments if steps]
            totals.append(np.stack([counted for counted, _ in by_segment], axis=1))
            errors.append(np.stack([error for _, error in by_segment]))
            episodes += rollout.episodes
            largest_value = max(largest_value, td_errors.largest_value if td_errors else 0)
    plain = Totals(*np.concatenate(totals, axis=-1))
    noise = np.concatenate(errors, axis=-1)
    lanes_in_step = adapter.kind is PolicyKind.STOCHASTIC or (
        adapter.kind is PolicyKind.WRAPPED and not adapter.actor.deterministic
    )
    return Tallies(plain, plain, noise, episodes, largest_value, lanes_in_step, stretches)


def rollouts(
    adapter: PolicyAdapter, schedule: Schedule, rng: np.random.Generator
) -> Iterator[tuple[LinkRollout, Array]]:
    """Yield rollouts that together have the schedule's lanes.

    Each comes with the places at which its lanes begin a log or a moving mean.
    """
    parts = adapter.task.link.parts
    places = np.zeros(schedule.lanes, np.int64)
    if parts.mean.moves:
        slices = schedule.lanes // 2
        within = np.random.default_rng(rng.integers(2**63)).random(schedule.lanes)
        places = parts.mean.places_at((np.arange(schedule.lanes) // 2 + within) / slices)
    of_means = places if parts.mean.moves else None
    if isinstance(parts.channel, Recorded):
        places = parts.channel.trace.first_places(schedule.lanes, [rng])
        adapter = starting_at(adapter, places)

    if not adapter.kind.is_stepped_from_python:
        yield BareRollout(adapter, rng, schedule.lanes, of_means, schedule.episode), places
        return
    at_once = adapter.stack.width if adapter.kind is PolicyKind.STATEFUL else schedule.lanes
    for first in range(0, schedule.lanes, at_once):
        some = slice(first, first + at_once)
        means = None if of_means is None else of_means[some]
        yield WrappedRollout(adapter, rng, at_once, means), places[some]


class _Counter:
    """Runs one rollout, and keeps track of where its lanes are."""

    def __init__(
        self, rollout: LinkRollout, td_errors: TdErrors | None, stretches: Stretches | None,
        places: Array, progress: Progress,
    ) -> None:  # fmt: skip
        self._rollout = rollout
        self._td_errors = td_errors
        self._stretches = stretches
        self._places = places
        self._progress = progress

    def skip(self, steps: int) -> None:
        for now in self._in_pieces(steps):
            self._move_on(self._rollout.count(now))

    def count(self, steps: int) -> tuple[Totals, Array]:
        """Return each lane's totals over so many steps, and the sum of its TD errors."""
        lanes = self._rollout.lanes
        totals = Totals.zeros(lanes)
        errors = np.zeros(lanes)
        for now in self._in_pieces(steps):
            if self._td_errors or self._stretches:
                log = self._rollout.run(now)
                counted = log.totals(lanes)
                if self._td_errors:
                    errors += self._td_errors.of(log)
                if self._stretches:
                    self._stretches.add(log, self._places)
            else:
                counted = self._rollout.count(now)
            totals = totals.plus(counted)
            self._move_on(counted)
            self._progress.advance(now * lanes)
        return totals, errors

    def _in_pieces(self, steps: int) -> list[int]:
        at_once = max(LOGGED_AT_ONCE // self._rollout.lanes, 1)
        return [min(at_once, steps - done) for done in range(0, steps, at_once)]

    def _move_on(self, counted: Totals) -> None:
        self._places = self._places + counted.blocks.astype(np.int64)
