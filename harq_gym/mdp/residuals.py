"""What a policy really earns, from Bellman residuals at the states that the real link visits.

Let g and h be a model's gain and relative values, and Q(s) = r + P h be integrated from a real
state s under the policy's real action there. The *residual* is

    Q(s) - h(s) - g.

On the model's own states it is zero. Over the real link's long run the h terms cancel, so its mean
is exactly what the policy earns, less g. It is only as large as h is wrong, so some thousands of
states tell what a plain count needs a billion blocks for.
"""

from collections.abc import Iterator
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.lanes import Lanes
from harq_gym.envs.task import Task
from harq_gym.interop.acting import Actor
from harq_gym.interop.logs import Log
from harq_gym.link.records import Counts
from harq_gym.mdp.failure import is_sharp
from harq_gym.mdp.model import Model
from harq_gym.mdp.transitions import LongRun

_LANES = 256
_BATCH = 32  # blocks
_FEWEST_BATCHES, _MOST_BATCHES = 2, 24
_STANDARD_ERRORS = 4


class Sampled(NamedTuple):
    """Means per block. A half-width is four standard errors."""

    run: LongRun
    half_width: float  # of the reward
    half_width_of_lost: float
    visits: Log  # some of those that told them

    def long_run(self, penalty: float, lost_on_grid: float, max_rate: float) -> LongRun:
        """A grid has the digits of a tiny outage, and no sample has. It stands unless refuted."""
        lost, half_width = self.run.lost, self.half_width_of_lost
        if abs(lost - lost_on_grid) <= half_width or lost < half_width:
            lost = min(lost_on_grid, max(lost, 0.0) + half_width)
        throughput = np.clip(self.run.reward(penalty) + penalty * lost, 0, max_rate)
        return LongRun.of([throughput, max(self.run.delivered, 0.0), lost])


def sample_residuals(
    policy: Any,
    task: Task,
    model: Model,
    values: Array,
    half_width: float,
    penalty: float,
    most_batches: int = _MOST_BATCHES,
) -> Sampled:
    """The long run of `policy`, to within `half_width`. `values` hold h for each of `Counts`."""
    totals, means = np.zeros((len(values), _LANES)), []
    for batches, visits in enumerate(_visits(policy, task), 1):
        points = model.states.locate(visits.hidden.state, visits.hidden.last_snr)
        real = model.transitions(visits.action, points, visits.snr)
        ahead = [real.matrix @ h - model.read(h, points) for h in values]
        batch = np.add(real.counts, ahead).reshape(len(values), -1, _LANES).mean(axis=1)
        totals += batch
        means.append(Counts(*batch).reward(penalty).mean())
        by_lane = Counts(*totals / batches)
        reached, fewest = _half_width(by_lane.reward(penalty)), _FEWEST_BATCHES
        if not np.ptp(visits.snr) and is_sharp(task.link):
            # With nothing random all lanes go round one cycle, which may be longer than the run.
            # They then agree with each other, and only time shows the error.
            reached += 2 * np.ptp(np.cumsum(np.subtract(means, np.mean(means)))) / batches
            fewest = _MOST_BATCHES
        if batches >= most_batches or (batches >= fewest and reached <= half_width):
            break
    return Sampled(LongRun.of(np.mean(by_lane, axis=1)), reached, _half_width(by_lane.lost), visits)


def _half_width(of_lanes: Array) -> float:
    return float(_STANDARD_ERRORS * of_lanes.std(ddof=1) / np.sqrt(_LANES))


def _visits(policy: Any, task: Task) -> Iterator[Log]:
    start_up = max(48, 8 * task.link.max_rounds)
    blocks = islice(_blocks(policy, task, start_up // 2), start_up, None)
    while True:
        yield Log.joined(list(islice(blocks, _BATCH)))


def _blocks(policy: Any, task: Task, stagger: int) -> Iterator[Log]:
    """Lanes start at different times, or on a steady channel they would all go round in step."""
    actor, rng = Actor(policy, task), np.random.default_rng(0)
    starts, lanes = rng.integers(stagger, size=_LANES), Lanes(task, [rng], _LANES)
    obs = lanes.restart()
    for block in count():
        hidden = lanes.hidden()
        obs, _, info = lanes.step(actor.act(obs)[0])
        yield Log.of(np.arange(_LANES), hidden, info)
        if (waiting := block < starts).any():
            obs[waiting] = lanes.restart(waiting)
