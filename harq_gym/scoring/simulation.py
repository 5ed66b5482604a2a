"""`simulate`: any policy's score on many lanes of the link, with a confidence interval.

Blocks on one lane are correlated, but lanes are independent, so the interval comes from the spread
of the lanes' means.
"""

import warnings
from typing import Any

import numpy as np
from scipy.special import stdtrit

from harq_gym import checks
from harq_gym._types import Array
from harq_gym.baselines.multi_bit import full_view, rough_optimum
from harq_gym.checks import InputError
from harq_gym.envs import Task, task_of
from harq_gym.envs.acting import Actor
from harq_gym.envs.lanes import Lanes
from harq_gym.exact.transitions import action_values_at
from harq_gym.scoring.score import Score

_BLOCKS_PER_LANE = 2000
_FEWEST_LANES, _MOST_LANES = 64, 4096
DELIVERED, LOST, LUCK = range(3)


def simulate(
    policy: Any, env: Any, steps: int = 1_000_000, seed: int | None = 0, *, use_regret: bool = True
) -> Score:
    """Run `policy` for at least `steps` blocks after a discarded start-up, with no truncation.

    `policy` has Stable-Baselines3's `predict`, or is a function from one observation to one action.
    `env` only names the task: it is not stepped, and its wrappers play no part.

    Args:
        seed: The same seed and `steps` give every policy the same channel.
        use_regret: Score each block by the regret of its action rather than by its luck. The mean
            is the same and the interval much narrower, for about a microsecond a block. Turn it off
            for a check that owes nothing to the solver. It has no effect under `correlation`, where
            the solver's probabilities are approximate.
    """
    task = task_of(env)
    steps = checks.integer("steps", steps, 1, 10**12)
    if seed is not None:
        checks.integer("seed", seed, 0, 2**128)
    lanes = min(max(steps // _BLOCKS_PER_LANE, _FEWEST_LANES), _MOST_LANES)
    blocks = max(-(-steps // lanes), 2)
    runner = _Runner(task, Actor(policy, task), Lanes(task, [np.random.default_rng(seed)], lanes))

    runner.run(max(300, 20 * task.link.max_rounds, min(blocks // 4, 5000)), measure_luck=False)
    measure_luck = use_regret and not task.link.parts.channel.has_memory
    halves = [runner.run(part, measure_luck) for part in (blocks // 2, blocks - blocks // 2)]
    _warn_if_drifting(
        halves[1][DELIVERED] / (blocks - blocks // 2) - halves[0][DELIVERED] / (blocks // 2)
    )
    return _score(task, (halves[0] + halves[1]) / blocks, lanes * blocks)


class _Runner:
    def __init__(self, task: Task, actor: Actor, lanes: Lanes) -> None:
        self._task, self._actor, self._lanes = task, actor, lanes
        self._obs = lanes.restart()
        self._memory, self._starting = None, True

    def run(self, blocks: int, measure_luck: bool) -> Array:
        """Each lane's totals of DELIVERED, LOST and LUCK.

        A block's luck is r - Q(s, a) + h(s): its reward less the optimal gain, plus its
        regret. Whatever the policy and however rough h is, its long-run mean is zero.
        """
        lanes, totals = self._lanes, np.zeros((3, self._lanes.count))
        best = rough_optimum(full_view(self._task)) if measure_luck else None
        for _ in range(blocks):
            before = best and best.states.locate(*lanes.hidden()[:2])
            reward, info = self._step()
            totals[DELIVERED] += info["ack_head"]
            totals[DELIVERED] += info["ack_next"]
            totals[LOST] += info["lost"]
            if best and before:
                penalty = self._task.link.loss_penalty
                Q = action_values_at(best.states, before, info["mode"], info["p"], best.h, penalty)
                totals[LUCK] += reward - Q + best.h[best.states.index(before)]
        return totals

    def _step(self) -> tuple[Array, dict[str, Any]]:
        actions, self._memory = self._actor.act(self._obs, self._memory, self._starting)
        self._starting = False
        try:
            self._obs, reward, info = self._lanes.step(actions)
        except ValueError as error:
            raise InputError(f"policy gave a bad action: {error}") from None
        return reward, info


def _score(task: Task, means: Array, steps: int) -> Score:
    R, lanes = task.link.rate, means.shape[1]
    plain = R * means[DELIVERED]
    # For a policy far from the optimum, or under a large penalty, the regret can be the noisier.
    estimates = min(plain - means[LUCK], plain, key=np.var)
    throughput = float(np.clip(estimates.mean(), 0, None))
    half_width = stdtrit(lanes - 1, 0.975) * estimates.std(ddof=1) / np.sqrt(lanes)
    # Something that never happened in n blocks may still have a probability of 3 / n.
    error = float(max(half_width, 3 * R / steps))
    delivered, lost = throughput / R, float(means[LOST].mean())
    outage = lost / (lost + delivered) if lost else 0.0
    reward = throughput - task.link.loss_penalty * lost
    return Score(
        throughput, outage, reward, error, (throughput - error, throughput + error), steps, task
    )


def _warn_if_drifting(change: Array) -> None:
    if abs(change.mean()) > 5 * change.std(ddof=1) / np.sqrt(len(change)) + 1e-3:
        warnings.warn(
            "throughput was still drifting after the start-up, as it does while a policy falls "
            "into a trap, so the interval may miss the long-run value; raise steps or use evaluate",
            RuntimeWarning,
            stacklevel=3,
        )
