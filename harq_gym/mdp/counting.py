"""What a policy earns by a plain count, for solvers whose model only proposes it."""

import math
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array, Progress
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.logs import LOGGED_AT_ONCE, Totals
from harq_gym.interop.rollouts import BareRollout
from harq_gym.interop.unwrapping import USUAL_TIME_LIMIT
from harq_gym.link.channel import Recorded
from harq_gym.link.modulation import input_with
from harq_gym.link.parameters import Link
from harq_gym.mdp.outage_interval import blocks_in_a_fade, outage_interval
from harq_gym.mdp.stretches import Stretches, starting_at, trace_of, worth_counting
from harq_gym.mdp.transitions import LongRun

_LANES = 2048
_STANDARD_ERRORS = 3
_CODED_LANES = 256  # each has soft buffers, and its start-up must be decoded
_SEED = 38_214  # no score is simulated with it by default, so those are independent checks


class Counted(NamedTuple):
    long_run: LongRun
    half_width: float  # of the reward. On a log it covers the log's rows too.
    outage_interval: tuple[float, float]  # 95%, and likewise


def count(policy: object, task: Task, blocks: float) -> Counted:
    """Count at least so many blocks, unless they would only replay a log.

    Of a log, only the rows for scoring are played. A policy with a long memory, such as an outer
    loop, is counted in episodes of the usual length, with credit for the packets in flight at their
    ends. Any other is counted over the long run, after a start-up.
    """
    link = task.link.for_scoring()
    adapter = PolicyAdapter(policy, task.on(link))
    lanes = _CODED_LANES if link.code else _LANES
    if (fewer := worth_counting(link, int(blocks))) < int(blocks):
        blocks = fewer
        lanes = min(lanes, fewer // USUAL_TIME_LIMIT)
    episode = USUAL_TIME_LIMIT if adapter.remembers_past_packets else None
    start_up = 0 if episode else 8 * link.max_rounds * link.harq_processes
    steps = episode * math.ceil(blocks / lanes / episode) if episode else int(blocks // lanes) + 1

    with Progress("counting what the policy earns"):
        totals, stretches = _totals(adapter, lanes, start_up, steps, episode)
    if episode:
        totals = totals.with_packets_in_flight(episode)
    by_lane = totals.per_block()
    if link.rates and link.parts.channel.has_memory:
        by_lane = by_lane._replace(bits=by_lane.bits - luck_of_fading(by_lane, link))
    rewards = by_lane.bits - link.loss_penalty * by_lane.lost
    half_width = float(_STANDARD_ERRORS * rewards.std(ddof=1) / np.sqrt(lanes))
    figures = [by_lane.bits, by_lane.delivered, by_lane.lost]
    if "bler" in task.loss_figures:
        figures += [by_lane.first_nacks, by_lane.delays]
    interval = outage_interval(
        totals.lost, totals.lost + totals.delivered, blocks_in_a_fade(link, steps)
    )
    if stretches:
        half_width = max(half_width, stretches.half_width(link.loss_penalty))
        ends = (*interval, *stretches.outage_interval(link))
        interval = (min(ends), max(ends))
    return Counted(LongRun.of(np.mean(figures, axis=1)), half_width, interval)


def _totals(
    adapter: PolicyAdapter, lanes: int, start_up: int, steps: int, episode: int | None
) -> tuple[Totals, Stretches | None]:
    """Return each lane's totals, and on a log those of each stretch of rows."""
    link = adapter.task.link
    rng = np.random.default_rng(_SEED)
    trace = trace_of(link)
    if trace is None:
        rollout = BareRollout(adapter, rng, lanes, episode=episode)
        rollout.count(start_up)
        return rollout.count(steps), None

    places = trace.first_places(lanes, [rng])
    if isinstance(link.parts.channel, Recorded):
        rollout = BareRollout(starting_at(adapter, places), rng, lanes, episode=episode)
    else:
        rollout = BareRollout(adapter, rng, lanes, places, episode)
    rollout.count(start_up)
    totals = Totals.zeros(lanes)
    stretches = Stretches(trace)
    at_once = LOGGED_AT_ONCE // lanes
    for done in range(0, steps, at_once):
        log = rollout.run(min(at_once, steps - done))
        totals = totals.plus(log.totals(lanes))
        stretches.add(log, places + start_up + done)
    return totals, stretches


def luck_of_fading(by_lane: Totals, link: Link) -> Array:
    """Return the part of each lane's throughput that its good or bad fading explains.

    A slow fade lasts through much of a lane's count. The lane's mean capacity shows that, and has a
    known mean, so it serves as a control variate: the mean stays, and most of the noise goes.
    """
    gaussian = link.with_parts(input=input_with(math.inf))
    luck = by_lane.capacity - gaussian.ergodic_capacity
    slope = np.cov(by_lane.bits, luck)[0, 1] / max(luck.var(ddof=1), 1e-6)
    return slope * luck
