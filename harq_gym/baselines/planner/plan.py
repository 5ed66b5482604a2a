"""The best policy of a `Model`, by policy iteration.

A transmitter that cannot tell some states apart takes one action in each such group: the best for Q
averaged over the group's visits. That step can overshoot, so it is shortened until it helps. The
result is then a good policy without memory, and not an optimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from harq_gym._types import Array
from harq_gym.baselines.planner.model import Model
from harq_gym.exact.long_run import LongRun

_MOST_ITERATIONS = 30
_SETTLED = 2e-5  # of R
_DISCOUNT = 1 - 1e-8  # keeps the equations regular even for a chain that falls apart


class Plan(NamedTuple):
    actions: Array
    h: Array
    gain: float
    preference: Array  # for each action in each state: what a policy interpolates
    iterations: int

    def taking(self, actions: Array) -> "Plan":
        return self._replace(actions=actions, preference=only(actions, self.preference.shape[-1]))


def best_plan(model: Model, loss_penalty: float, groups: Array | None, start: Plan | None) -> Plan:
    """`groups` labels the states, or is None if all are seen."""
    layout, count = model.layout, len(model.layout.modes)
    # In units that keep the tolerances meaningful under a huge penalty.
    unit = model.rate + loss_penalty
    reward = (model.rate * layout.delivered - loss_penalty * layout.lost) / unit
    settled = max(_SETTLED * model.rate / unit, 1e-9)

    def evaluated(actions: Array, guess: Array | None) -> Plan:
        earned = model.expected(actions, np.zeros(model.shape), reward)
        x = _solve(lambda x: x - _DISCOUNT * model.expected(actions, x) + x[0, 0], earned, guess)
        return Plan(actions, x, x[0, 0], np.empty(0), 0)

    if start is None:
        fixed = np.linspace(1, count - 1, 1 if groups is None else 7)[::-1].astype(int)
        tried = [evaluated(np.full(model.shape, action), None) for action in fixed]
        best = max(tried, key=lambda plan: plan.gain)
    else:
        best = evaluated(start.actions, start.h)

    for iteration in range(_MOST_ITERATIONS):  # noqa: B007
        Q, before = model.action_values(best.h, reward), best.gain
        if groups is None:
            best = evaluated(Q.argmax(axis=-1), best.h)
        else:
            step = _best_for_groups(Q, groups, _visits(model, best.actions)) - best.actions
            for length in (1, 0.5, 0.25, 0.1, 0.01):
                shortened = np.sign(step) * np.ceil(length * np.abs(step)).astype(int)
                if (plan := evaluated(best.actions + shortened, best.h)).gain > best.gain:
                    best = plan
                    break
        if best.gain < before + settled:
            break

    preference = Q - Q.max(axis=-1, keepdims=True) if groups is None else only(best.actions, count)
    return best._replace(preference=preference.astype(np.float32), iterations=iteration)


def only(actions: Array, count: int) -> Array:
    """The preference for `actions` and no others."""
    return np.eye(count, dtype=np.float32)[actions]


def long_run(model: Model, actions: Array) -> LongRun:
    visits, nothing = _visits(model, actions), np.zeros(model.shape)
    delivered, lost = (
        max(float((visits * model.expected(actions, nothing, count)).sum()), 0.0)
        for count in (model.layout.delivered, model.layout.lost)
    )
    return LongRun(model.rate * delivered, lost, lost / (lost + delivered), visits.ravel())


def _visits(model: Model, actions: Array) -> Array:
    idle = np.zeros(model.shape)
    idle[0, 0] = 1
    x = _solve(lambda x: x - _DISCOUNT * model.pushed(actions, x) + idle * x.sum(), idle, None)
    return x.clip(0) / x.clip(0).sum()


def _best_for_groups(Q: Array, groups: Array, visits: Array) -> Array:
    sums = np.zeros((groups.max() + 1, Q.shape[-1]))
    np.add.at(sums, groups, (visits[..., None] + 1e-12) * Q)
    return sums.argmax(axis=1)[groups]


def _solve(apply: Callable[[Array], Array], constant: Array, guess: Array | None) -> Array:
    shape, size = constant.shape, constant.size
    operator = LinearOperator((size, size), lambda x: apply(x.reshape(shape)).ravel(), dtype=float)
    start = None if guess is None else guess.ravel()
    x, failed = gmres(
        operator, constant.ravel(), start, rtol=1e-7, atol=1e-12, restart=200, maxiter=20
    )
    if failed:
        raise RuntimeError("the planner's linear system did not converge")
    return x.reshape(shape)
