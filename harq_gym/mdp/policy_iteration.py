"""Average-reward policy iteration (Puterman, Markov Decision Processes, 8.6).

The optimal gain g and the relative values h satisfy Bellman's equation,

    g + h(s) = max over a of [ r(s, a) + sum over s' of P(s' | s, a) h(s') ],    h(idle) = 0.

Two steps alternate until the policy stands still: *evaluation* solves the equation with the maximum
replaced by the policy's action, and *improvement* takes the maximum. The model supplies a policy's
Markov chain, and the caller the improvement step: `bellman`, `search` and `aggregation` have one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from harq_gym._runtime import Array
from harq_gym.mdp.transitions import LongRun

#: An action for each state, in the model's own form. It has `equals`, as `link.action.Action` does.
Policy = Any

_MOST_ITERATIONS = 100


class DecisionProcess(Protocol):
    loss_penalty: float

    def transitions(self, action: Any) -> Any:
        """Return the Markov chain of the policy that takes one of these actions in each state.

        It is a `Transitions`, or anything with its `counts`, `relative_values` and `long_run`.
        """


Process = TypeVar("Process", bound=DecisionProcess)


class Evaluated(NamedTuple):
    action: Policy
    chain: Any
    gain: float
    h: Array


@dataclass(frozen=True, eq=False)
class Optimum(Generic[Process]):
    """The best policy found on a model: its action and its relative value in each state."""

    model: Process
    action: Policy
    gain: float
    h: Array
    long_run: LongRun
    iterations: int  # improvements, without the last that only confirms


def evaluate_policy(model: DecisionProcess, action: Policy) -> Evaluated:
    chain = model.transitions(action)
    return Evaluated(action, chain, *chain.relative_values(chain.counts.reward(model.loss_penalty)))


def policy_iteration(
    model: Process,
    improve: Callable[[Evaluated], Policy],
    *starts: Policy,
    settled: Callable[[float], float] = lambda gain: -math.inf,
    patience: int = 1,
) -> Optimum[Process]:
    """Solve `model`, from the best of `starts`.

    Args:
        settled: From the gain, the largest rise that counts as none. A policy with continuous
            shares never quite stands still, so there iteration ends when the gain does.
        patience: Steps without a rise to put up with, where improvement can overshoot.
    """
    best = current = max((evaluate_policy(model, each) for each in starts), key=lambda e: e.gain)
    iterations = stalls = 0
    while stalls < patience and not (action := improve(current)).equals(current.action).all():
        if (iterations := iterations + 1) > _MOST_ITERATIONS:
            raise RuntimeError(f"policy iteration did not settle in {_MOST_ITERATIONS} iterations")
        current = evaluate_policy(model, action)
        rise = current.gain - best.gain
        stalls = stalls + 1 if rise <= settled(current.gain) else 0
        # A true improvement step never lowers the gain but by rounding, and does raise h.
        best = current if rise > 0 or patience == 1 else best
    return Optimum(model, best.action, best.gain, best.h, best.chain.long_run(), iterations)
