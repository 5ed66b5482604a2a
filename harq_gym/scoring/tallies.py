"""From what a simulation counted to a policy's figures and their confidence intervals.

Blocks on one lane are correlated, but lanes are independent, so the interval comes from the spread
of the lanes' means. Where the mean SNR moves, lanes take even slices of its range in pairs, and
the interval comes from the differences within the pairs. On a log it covers the log's rows too.
"""

import math
import warnings
from typing import NamedTuple

from harq_gym._runtime import Array
from harq_gym.envs.task import Task
from harq_gym.interop.logs import Totals
from harq_gym.link.parameters import Link
from harq_gym.mdp.means import Mean, mean_of
from harq_gym.mdp.outage_interval import blocks_in_a_fade, outage_interval
from harq_gym.mdp.policy_evaluation import SIMULATED
from harq_gym.mdp.stretches import Stretches
from harq_gym.scoring.estimate import Estimate

SEGMENTS = 10  # of each lane's run
_SURPRISE = 4.5  # standard errors, which chance passes about once in 30,000 runs
_ERROR_OF_CREDIT = 0.1  # of the credit for packets in flight, as counts of the long run show


class Tallies(NamedTuple):
    """All that a simulation counted. Each array has the shape (segments of the run, lanes)."""

    plain: Totals
    totals: Totals  # the same, with any credit for the packets in flight at the ends of episodes
    noise: Array  # a control variate: bits whose mean is zero
    episodes: int
    largest_value: float  # of the |h| behind the TD errors
    lanes_in_step: bool  # a policy may draw one number for all lanes
    stretches: Stretches | None

    @property
    def steps(self) -> int:
        return int(self.plain.blocks.sum())

    @property
    def goes_by_time(self) -> bool:
        """Whether the segments may be all that is independent."""
        return self.lanes_in_step and len(self.noise) == SEGMENTS

    def mean_per_block(self, sums: Array, paired: bool) -> Mean:
        blocks = self.plain.blocks
        by_lane = mean_of(sums.sum(axis=0), blocks.sum(axis=0), paired)
        if not self.goes_by_time:
            return by_lane
        by_time = mean_of(sums.sum(axis=1), blocks.sum(axis=1))
        return by_time if by_time.standard_error > 1.5 * by_lane.standard_error else by_lane


def estimate_from(tallies: Tallies, task: Task) -> Estimate:
    link = task.link
    R = link.max_rate
    steps = tallies.steps
    plain = tallies.mean_per_block(tallies.plain.bits, link.parts.mean.moves)
    plain_error = max(plain.half_width, _unseen(R, steps), _left_in_flight(tallies.plain, R))
    throughput, counting_error = _throughput(tallies, link)
    error_of_rows = min(tallies.stretches.half_width(), R) if tallies.stretches else 0.0
    error = max(counting_error, error_of_rows)

    means = Totals(*(field.sum() / steps for field in tallies.totals))
    lost = float(means.lost)
    # The control variate corrects the packets delivered in the same proportion as their bits.
    delivered = float(means.delivered * throughput / means.bits if means.bits else throughput / R)
    outage = lost / (lost + delivered) if lost else 0.0
    lows, highs = zip((outage, outage), *_outage_intervals(tallies, link), strict=True)
    bler = delay = None
    if "bler" in task.loss_figures:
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
        _task=task,
        plain_throughput=float(plain.mean),
        plain_error=max(plain_error, error_of_rows),
        method=SIMULATED,
        bler=bler,
        delay=delay,
        outage_interval=(min(lows), max(highs)),
        _counting_error=counting_error,
    )


def _throughput(tallies: Tallies, link: Link) -> tuple[float, float]:
    """Return the throughput, and half the width of the interval that the count leaves it."""
    R = link.max_rate
    bits = tallies.totals.bits
    paired = link.parts.mean.moves
    counted = tallies.mean_per_block(bits, paired)
    noise = tallies.mean_per_block(tallies.noise, paired)
    cut = tallies.mean_per_block(bits - tallies.noise, paired)
    unseen = _unseen(R, tallies.steps)
    # How far the mean TD error can be from zero, since every episode ends somewhere.
    slack = tallies.largest_value * tallies.episodes / tallies.steps
    allowed = _SURPRISE * noise.standard_error + slack + 4 * unseen * (1 + link.loss_penalty / R)
    if abs(noise.mean) > allowed:
        warnings.warn(
            f"the plain count, {counted.mean:.4f}, and the count by regret, {cut.mean:.4f}, differ "
            "by more than chance: the environment and the solver disagree about this link. The "
            "plain count is reported; do not trust the optimum or exact scores here",
            RuntimeWarning,
            stacklevel=5,
        )
        cut = counted
    # For a policy far from the optimum, or under a large penalty, the regret can be the noisier.
    best = min(counted, cut, key=lambda each: each.standard_error)
    error = max(best.half_width, unseen)
    if best == counted:
        error = max(error, _left_in_flight(tallies.plain, R))
    credit = (bits.sum() - tallies.plain.bits.sum()) / tallies.steps
    return float(max(best.mean, 0)), math.hypot(error, _ERROR_OF_CREDIT * credit)


def _unseen(R: float, steps: int) -> float:
    """Something that never happened in n blocks may still have a probability of 3 / n."""
    return 3 * R / steps


def _left_in_flight(totals: Totals, R: float) -> float:
    """The error from packets that are pending as a count ends, if the lanes' spread misses it.

    On a nearly constant channel all lanes keep step, and so are all cut off alike.
    """
    bits = totals.bits.sum(axis=0)
    blocks = totals.blocks.sum(axis=0)
    is_ever_pending = totals.delivered.sum() < blocks.sum()
    return float(R / blocks.mean()) if is_ever_pending and bits.std() < R else 0.0


def _outage_intervals(tallies: Tallies, link: Link) -> list[tuple[float, float]]:
    """Return one for each way to cut the count into parts that may be all that is independent."""
    lost = tallies.totals.lost
    finished = lost + tallies.totals.delivered
    burst = blocks_in_a_fade(link, int(tallies.totals.blocks.sum(axis=0).max()))
    paired = link.parts.mean.moves
    intervals = [outage_interval(lost.sum(axis=0), finished.sum(axis=0), burst, paired)]
    if tallies.goes_by_time:
        intervals.append(outage_interval(lost.sum(axis=1), finished.sum(axis=1), burst))
    if tallies.stretches:
        intervals.append(tallies.stretches.outage_interval(link))
    return intervals
