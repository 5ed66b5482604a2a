"""A *trial*: a count of one policy on the tuning seeds, and on a log on its first half.

A count has an error of its own. So a policy keeps a limit on outage only if its counted outage lies
about three standard errors below it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Progress
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import LONG_EPISODE, PolicyAdapter
from harq_gym.interop.logs import Totals
from harq_gym.interop.rollouts import BareRollout
from harq_gym.interop.unwrapping import USUAL_TIME_LIMIT
from harq_gym.link.channel import Recorded
from harq_gym.link.parameters import Link
from harq_gym.mdp.outage_interval import blocks_in_a_fade, outage_interval
from harq_gym.mdp.transitions import LongRun
from harq_gym.policies.base import Baseline
from harq_gym.policies.fixed import FixedPolicy
from harq_gym.solvers.cache import Entry, cached_for

LOWEST_RATE = "lowest rate"  # the name of `safest_policy`
_SEED = 38_213  # no score is simulated with it by default
_LANES = 1200  # in each round of a trial. A third will do without a limit.
_CODED_LANES = 384
_LANES_ON_A_SHORT_LOG = 192
_BLOCKS_BETWEEN_LANES = 100
_LONG_RUN = 2000  # blocks, where there are no episodes
_START_UP = 300
_ROUNDS_IN_DOUBT = 3
_MOST_ROUNDS = 16
_LOSSES_WANTED = 400  # at the limit. A small limit takes more rounds.
_FEWEST_LOSSES = 10  # at the limit, with which a count can still confirm it
_MARGINS = 1.5  # times that of the 95% interval
_GOOD_MARGIN = 0.1  # of the limit
_LEAST_SLACK = 0.005  # likewise


class Trial(NamedTuple):
    """What a policy earned and lost in its trial.

    Attributes:
        reward: In the first round, whose channel is the same for every policy.
        margin: What chance, or a grid, may have taken off the `outage`.
        limit: On the outage, or 1 if there is none.
    """

    reward: float
    outage: float
    margin: float
    limit: float

    @property
    def keeps_limit(self) -> bool:
        return self.limit == 1 or self.outage + self.margin <= self.limit

    @property
    def rank(self) -> tuple[bool, float]:
        """Higher is better: within the limit by the reward, and beyond it by the outage."""
        return self.keeps_limit, self.reward if self.keeps_limit else -self.outage

    @property
    def is_just_within(self) -> bool:
        """Whether it keeps the limit so narrowly that no bolder policy is worth a trial."""
        return self.keeps_limit and self.outage + self.margin >= self.limit - self._slack

    @property
    def excess(self) -> float:
        """How far it is above the middle of `is_just_within`, as a logarithm."""
        aim = max(self.limit - self._slack / 2, 1e-300)
        return math.log((self.outage + self.margin) / aim)

    def as_long_run(self) -> LongRun:
        """Return figures that stand for the policy's own, until a fresh count replaces them."""
        return LongRun(self.reward, 1 - self.outage, self.outage)

    @property
    def _slack(self) -> float:
        return min(max(self.margin / 2, _LEAST_SLACK * self.limit), self.limit / 2)


def trial(
    policy: Baseline, task: Task, max_outage: float | None, key: object,
    episode: int | None = USUAL_TIME_LIMIT,
) -> Trial:  # fmt: skip
    """Count the policy. `key` holds JSON values that tell it from the task's other policies."""
    task = task.on(task.link.for_fitting())

    def counted() -> Entry:
        with Progress("trying a policy"):
            return {"figures": np.array(_counted(policy, task, max_outage, episode))}

    entry = cached_for("trial", task, [key, max_outage, episode], counted)
    return Trial(*entry["figures"].tolist())


def _counted(policy: Baseline, task: Task, limit: float | None, episode: int | None) -> Trial:
    """Count round after round, until there are enough or the verdict is plain."""
    link = task.link
    rng = np.random.default_rng(_SEED)
    lanes = _lanes(link) // 3 if limit is None else _lanes(link)
    rounds = [lane_totals(policy, task, rng, lanes, episode)]
    first = rounds[0].per_block()
    reward = float(np.mean(first.bits - link.loss_penalty * first.lost))
    while True:
        totals = Totals(*np.hstack(rounds))
        finished = totals.lost + totals.delivered
        outage = float(totals.lost.sum() / max(finished.sum(), 1))
        if limit is None or limit == 1:
            return Trial(reward, outage, 0.0, 1.0)
        burst = blocks_in_a_fade(link, int(totals.blocks[0]))
        low, high = outage_interval(totals.lost, finished, burst)
        margin = _MARGINS * (high - outage)
        is_plain = low > 1.05 * limit or outage + margin < 0.9 * limit
        is_precise = margin <= _GOOD_MARGIN * limit
        if is_plain or is_precise or len(rounds) >= _rounds_for(link, limit):
            return Trial(reward, outage, margin, limit)
        rounds.append(lane_totals(policy, task, rng, lanes, episode))


def lane_totals(
    policy: Baseline, task: Task, rng: np.random.Generator, lanes: int, episode: int | None
) -> Totals:
    """Count about a thousand blocks or more on each lane, in episodes or over the long run."""
    adapter = PolicyAdapter(policy, task)
    if episode and adapter.remembers_past_packets:
        rollout = BareRollout(adapter, rng, lanes, episode=episode)
        totals = rollout.count(episode * math.ceil(USUAL_TIME_LIMIT / episode))
        return totals.with_packets_in_flight(episode) if episode >= LONG_EPISODE else totals
    rollout = BareRollout(adapter, rng, lanes)
    if adapter.remembers_past_packets:
        rollout.count(_START_UP)
        return rollout.count(_LONG_RUN)
    rollout.count(8 * task.link.max_rounds * task.link.harq_processes)
    return rollout.count(USUAL_TIME_LIMIT)


def _lanes(link: Link) -> int:
    lanes = _CODED_LANES if link.code else _LANES
    channel = link.parts.channel
    if isinstance(channel, Recorded):  # more lanes would only replay the same rows
        return min(max(channel.trace.blocks // _BLOCKS_BETWEEN_LANES, _LANES_ON_A_SHORT_LOG), lanes)
    return lanes


def _rounds_for(link: Link, limit: float) -> int:
    """Return the most rounds that a trial may take."""
    if not can_confirm(link, limit):
        return 1
    wanted = _LOSSES_WANTED / (limit * _lanes(link) * USUAL_TIME_LIMIT)
    return math.ceil(min(max(wanted, _ROUNDS_IN_DOUBT), _MOST_ROUNDS))


def can_confirm(link: Link, limit: float) -> bool:
    """Return whether a trial can count enough blocks to confirm so small a limit."""
    return limit * _MOST_ROUNDS * _lanes(link) * USUAL_TIME_LIMIT >= _FEWEST_LOSSES


def safest_policy(task: Task) -> FixedPolicy:
    """Return the policy that gives every packet whole blocks, at the lowest rate."""
    rates = task.link.rates
    return FixedPolicy(task, "1p", None, rate_index=int(np.argmin(rates)) if rates else None)


@lru_cache(maxsize=16)
def limit_for_tuning(task: Task, max_outage: float) -> float:
    """Return the limit that trials must keep. It is `max_outage`, with two exceptions.

    If the lowest rate only just keeps it, a full margin would rule out every useful policy. Trials
    may then go half the way from that rate's outage to the limit.

    The first half of a log may hold a blockage, in which even the lowest rate loses more than the
    limit allows. That says nothing of the second half, so those losses are allowed on top.
    """
    safest = trial(safest_policy(task), task, max_outage, LOWEST_RATE)
    halfway = (safest.outage + max_outage) / 2
    # With a large margin there are too few losses to know where halfway is.
    if safest.outage < max_outage and safest.margin < max_outage / 4:
        return min(max(max_outage, halfway + safest.margin), 1)
    if safest.outage >= max_outage and task.link._plays_log:
        return min(max_outage + safest.outage + safest.margin, 1)
    return max_outage
