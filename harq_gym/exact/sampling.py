"""What a policy really earns, told by the states that the real link visits.

Let g and h be a model's gain and relative values, and Q(s) = r + P h be integrated from a real
state s under the policy's real action there. The *residual* is

    Q(s) - h(s) - g.

On the model's own states it is zero. Over the real link's long run the h terms cancel, so its mean
is exactly what the policy earns, less g. It is only as large as h is wrong, so some thousands of
states tell what a plain count needs a billion blocks for.
"""

from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.envs.acting import Actor
from harq_gym.envs.task import Task
from harq_gym.exact.chain import relative_values
from harq_gym.exact.gains import gains
from harq_gym.exact.hazard import survival
from harq_gym.exact.long_run import LongRun
from harq_gym.exact.rounding import rounding
from harq_gym.exact.states import Points, States
from harq_gym.exact.transitions import Transitions, transitions
from harq_gym.link.modes import DROP, ONE_PACKET
from harq_gym.link.records import State

_LANES = 256
_BATCH = 32  # blocks
_FEWEST_BATCHES, _MOST_BATCHES = 2, 24
_STANDARD_ERRORS = 4


class Visits(NamedTuple):
    """Blocks of independent lanes, by block and then by lane."""

    points: Points
    mode: Array
    p: Array
    snr: Array


class Earned(NamedTuple):
    """Means per block, each with a doubt of several standard errors."""

    reward: float
    doubt: float
    losses: float
    doubt_of_losses: float
    visits: Visits  # some of those that told them

    def long_run(self, R: float, penalty: float, losses_on_grid: float) -> LongRun:
        """A grid has the digits of a tiny outage, and no sample has. It stands unless refuted."""
        losses, doubt = self.losses, self.doubt_of_losses
        if abs(losses - losses_on_grid) <= doubt or losses < doubt:
            losses = min(losses_on_grid, max(losses, 0.0) + doubt)
        return LongRun.of_rates(R, np.clip(self.reward + penalty * losses, 0, R), losses)


def earned(
    policy: Any,
    task: Task,
    states: States,
    modelled: LongRun,
    residuals: Callable[[Visits], Array],
    doubt: float,
    penalty: float,
) -> Earned:
    """Correct `modelled` until the `doubt` is met. `residuals` are of throughput and of losses."""
    totals, means = np.zeros((2, _LANES)), []
    for batches, visits in enumerate(_visits(policy, task, states), 1):
        batch = residuals(visits).reshape(2, -1, _LANES).mean(axis=1)
        totals += batch
        means.append(np.mean(batch[0] - penalty * batch[1]))
        throughputs, losses = totals / batches
        reached, fewest = _doubt(throughputs - penalty * losses), _FEWEST_BATCHES
        if states.sharp and not np.ptp(visits.snr):
            # With nothing random all lanes go round one cycle, which may be longer than the run.
            # They then agree with each other, and only time shows the doubt.
            reached += 2 * np.ptp(np.cumsum(np.subtract(means, np.mean(means)))) / batches
            fewest = _MOST_BATCHES
        if batches >= _MOST_BATCHES or (batches >= fewest and reached <= doubt):
            break
    reward = modelled.reward(penalty) + float(np.mean(throughputs - penalty * losses))
    return Earned(reward, reached, modelled.losses + losses.mean(), _doubt(losses), visits)


def earned_on_grid(
    policy: Any, task: Task, states: States, moves: Transitions, run: LongRun, doubt: float
) -> Earned:
    """The same for a policy that makes these `moves` on a grid. Its `doubt` is the throughput's."""
    R = task.link.rate
    _, of_bits = relative_values(moves.matrix, R * moves.delivered, states.singles)
    _, of_losses = relative_values(moves.matrix, moves.lost, states.singles)

    def residuals(visits: Visits) -> Array:
        real, here = transitions(states, *visits[:3]), states.index(visits.points)
        bits = R * real.delivered + real.matrix @ of_bits - of_bits[here]
        losses = real.lost + real.matrix @ of_losses - of_losses[here]
        # `rounding` is linear in h and the penalty, so a difference leaves that of the losses.
        of_both = rounding(states, *visits, of_bits - of_losses, 1.0)
        rounded = rounding(states, *visits, of_bits, 0.0)
        return np.array([bits - rounded - run.throughput, losses - rounded + of_both - run.losses])

    return earned(policy, task, states, run, residuals, doubt, penalty=0.0)


def _doubt(of_lanes: Array) -> float:
    return float(_STANDARD_ERRORS * of_lanes.std(ddof=1) / np.sqrt(_LANES))


def _visits(policy: Any, task: Task, states: States) -> Iterator[Visits]:
    start_up = max(48, 8 * task.link.max_rounds)
    blocks = islice(_blocks(policy, task, states, start_up // 2), start_up, None)
    while True:
        *where, mode, p, snr = map(np.concatenate, zip(*islice(blocks, _BATCH), strict=True))
        yield Visits(Points(*where), mode, p, snr)


def _blocks(policy: Any, task: Task, states: States, stagger: int) -> Iterator[tuple[Array, ...]]:
    """Lanes start at different times, or on a steady channel they would all go round in step."""
    actor, rng, nothing = Actor(policy, task), np.random.default_rng(0), np.zeros(_LANES)
    state, starts = State(*np.zeros((4, _LANES))), rng.integers(stagger, size=_LANES)
    for block in count():
        snr = task.link.parts.channel.draw(rng, 1, nothing)[0][0]
        mode, p = actor.decide(task.observe(state, nothing))[:2]
        mode, p = np.where(state.k1 > 0, mode, ONE_PACKET), np.where(state.k1 > 0, p, 1.0)
        yield *states.locate(state, nothing), mode, p, snr
        after = _after(states, state, mode, p, snr, rng)
        state = State(*(column * (block >= starts) for column in after))


def _after(
    states: States, state: State, mode: Array, p: Array, snr: Array, rng: np.random.Generator
) -> State:
    link, (k1, I1, k2, I2) = states.link, state

    def fails(rounds: Array, before: Array, after: Array) -> Array:
        short = after <= states.edges[-1]
        if states.sharp:
            return short
        chance = survival(link, rounds + 1, after) * short
        return rng.random(len(after)) * survival(link, rounds, before) < chance

    head, jammed, clean = gains(mode, p, snr, link.parts.input.curve)
    head_fails = fails(k1, I1, I1 + head) | (mode == DROP)
    gain, sent = np.where(head_fails, jammed, clean), mode != ONE_PACKET
    next_fails = fails(k2, I2, I2 + gain) | ~sent
    k1, I1, k2, I2 = k1 + 1, I1 + head, (k2 + sent) * next_fails, (I2 + gain) * next_fails
    stays = head_fails & (k1 < link.max_rounds) & (mode != DROP)
    return State(np.where(stays, k1, k2), np.where(stays, I1, I2), k2 * stays, I2 * stays)
