"""A policy's figures on a problem: solved if it has no memory, and else counted."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from harq_gym._runtime import Array, Progress, Stored
from harq_gym.interop.problems import adapted, wrapping_of
from harq_gym.interop.steps.adapt import Adapted
from harq_gym.interop.steps.classify import PolicyKind, classify
from harq_gym.interop.steps.randomness import own_randomness
from harq_gym.interop.steps.sb3_training import synchronised
from harq_gym.mdp.general.evaluation import checked_by_a_count, solved_means
from harq_gym.mdp.general.lookup import Choices
from harq_gym.mdp.general.model import GridModel
from harq_gym.mdp.general.quadrature import Unsolvable
from harq_gym.mdp.policy_evaluation import SIMULATED, SOLVED
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.figures import Figures
from harq_gym.scoring.evaluation import Sampling
from harq_gym.scoring.general.counting import counted
from harq_gym.solvers.general.policy import LookupPolicy, LookupWithMemory, rule_of

_QUICK_STEPS = 50_000
_DOUBT = 0.25  # of a limit: how far past it the interval of a count that keeps it may reach


@dataclass(frozen=True)
class ProblemEstimate(Stored):
    """The attributes are described in `ProblemScore`."""

    figures: Figures
    _definition: Definition = field(repr=False)
    steps: int | None = None
    episode_length: int | None = None

    def __getattr__(self, name: str) -> Any:
        if name == "figures" or name.startswith("_"):
            raise AttributeError(name)
        if name.endswith("_error") and name.removesuffix("_error") in self.figures.errors:
            return self.figures.errors[name.removesuffix("_error")]
        return getattr(self.figures, name)

    @property
    def error(self) -> float:
        return self.figures.errors["reward"]

    @property
    def exact(self) -> bool:
        return self.steps is None

    @property
    def method(self) -> str:
        return SOLVED if self.exact else SIMULATED

    @property
    def interval(self) -> tuple[float, float] | None:
        return None if self.exact else (self.reward - self.error, self.reward + self.error)

    @property
    def keeps_limit(self) -> bool | None:
        """None if a count is within the limit, but so short that it could be so by luck."""
        limit = self._definition.max_cost
        if limit is None:
            return True
        if self.exact:
            return bool(self.cost - self.cost_error <= limit + 1e-7 * abs(limit))
        if self.cost > limit:
            return False
        return True if self.cost + self.cost_error <= limit + _DOUBT * abs(limit) else None


def estimated(actor: Adapted, sampling: Sampling) -> ProblemEstimate:
    with own_randomness(sampling.seed), Progress("scoring the policy"):
        stand_in, kind = classify(actor)
        found = _solved_or_counted(stand_in, kind, sampling)
        if stand_in.has_changed():  # it has a memory after all
            return _solved_or_counted(actor, PolicyKind.STATEFUL, sampling)
        return found


def _solved_or_counted(actor: Adapted, kind: PolicyKind, sampling: Sampling) -> ProblemEstimate:
    definition = actor.wrapping.task
    policy = actor.policy
    is_our_own = isinstance(policy, LookupPolicy | LookupWithMemory) and actor.wrapping.is_bare
    if is_our_own and kind is PolicyKind.STATEFUL:  # a mixture's generator is no memory
        kind = PolicyKind.STOCHASTIC
    if (is_our_own or kind is PolicyKind.MEMORYLESS) and not sampling.always:
        choices = policy.choices if is_our_own else _choices_of(actor)
        chain_of = definition.with_memory if isinstance(policy, LookupWithMemory) else definition
        if figures := solved_figures(chain_of, choices):
            return ProblemEstimate(figures, definition)
    count = counted(actor, kind, sampling.steps, sampling.seed)
    figures = Figures.of(definition, count.means, count.errors)
    return ProblemEstimate(figures, definition, count.steps, count.episode_length)


def solved_figures(definition: Definition, choices: Any) -> Figures | None:
    """Return None if the problem is beyond the solver, or if a count contradicts it."""
    rule = rule_of(definition, choices)
    try:
        means = checked_by_a_count(definition, rule, solved_means(definition, rule))
    except Unsolvable:
        return None
    return Figures.of(definition, means.values, means.errors) if means.is_confirmed else None


def quick_figures(policy: Any, env: Any) -> ProblemEstimate:
    """`evaluate` on the coarsest grid or by a short count, for the points of a learning curve."""
    with own_randomness(0):
        actor = adapted(policy, synchronised(wrapping_of(env), policy), deterministic=True)
        definition = actor.wrapping.task
        stand_in, kind = classify(actor)
        if kind is PolicyKind.MEMORYLESS:
            with suppress(Unsolvable):
                rule = rule_of(definition, _choices_of(stand_in))
                means = GridModel.coarsest(definition).transitions(rule).long_run().means
                return ProblemEstimate(Figures.of(definition, means, 0 * means), definition)
        return _solved_or_counted(stand_in, kind, Sampling(_QUICK_STEPS, always=True))


def _choices_of(actor: Adapted) -> Any:
    folded = actor.folded()
    assert folded is not None

    def choices(obs: Array) -> Choices:
        rows = np.arange(len(obs))
        if not folded.takes_batches:  # each row is a call from Python, so ask none twice
            obs, rows = np.unique(obs, axis=0, return_inverse=True)
        actions, _ = folded(obs, None, np.ones(len(obs), bool))
        return [(1.0, actions[rows.ravel()])]

    return choices
