"""Finding out how a policy can be scored: solved, simulated on many lanes, or on its env's alone.

A short rollout is recorded and then replayed, in order and out of order. Sampling, and any memory
that is not handed back as `state`, show as a changed action. A policy is only ever called, so one
that cannot be shown to keep nothing to itself is run as its own environment would run it.
"""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from copy import copy, deepcopy
from enum import Enum, auto
from typing import Any

import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from harq_gym._runtime import Array, InputError
from harq_gym.interop.acting import Actor, is_torch_module
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.rollouts import (
    MOST_WRAPPED_LANES,
    BareRollout,
    Log,
    WrappedRollout,
    lanes_in_a_copy,
)
from harq_gym.interop.unwrapping import USUAL_TIME_LIMIT
from harq_gym.link.action import Action, RateAction

# Primes, so that a policy which cycles through a few actions cannot fall into step with them.
_LANES, _BLOCKS = 61, 127
_FEW = 13
_REPLAYED_BLOCKS = 400  # on the lanes of the policy's own environment
_SAME_SHARE = 1e-4  # a network rounds differently in another batch
_FLIPS = 1e-3  # and then, at a near tie, may choose another mode
# Their policies hand back all that they remember as `state`.
_LIBRARIES = ("stable_baselines3.", "sb3_contrib.", "harq_gym.", "harq_agents.")


class PolicyKind(Enum):
    MEMORYLESS = auto()  # a function of the bare observation
    RECURRENT = auto()  # a function of that and of the `state` that it hands back
    STOCHASTIC = auto()  # neither, but its lanes are independent and it acts in the bare spaces
    WRAPPED = auto()  # it must be rolled out through the wrappers
    STATEFUL = auto()  # and one stack at a time, since there is state that copies would share

    @property
    def is_stepped_from_python(self) -> bool:
        return self in (PolicyKind.WRAPPED, PolicyKind.STATEFUL)


def kind_of(adapter: PolicyAdapter) -> PolicyKind:
    policy, is_too_wide = adapter.policy, adapter.stack.width > MOST_WRAPPED_LANES
    if _is_from_a_library(policy) or not _takes_batches(policy) or is_too_wide:
        return _probed(adapter)
    # First on the lanes that it was written for, since a memory of its own may fit no others.
    if not _answers_alike_in_any_order(adapter):
        return PolicyKind.STATEFUL
    try:
        return _probed(adapter)
    except Exception:  # it has just run on its own lanes, so it is others that it cannot take
        return PolicyKind.STATEFUL


def _answers_alike_in_any_order(adapter: PolicyAdapter) -> bool:
    """Whether its actions follow from its arguments and the process-wide generators alone."""
    calls: list[tuple[Any, Any]] = []

    def seeded(call: int, arguments: Any) -> tuple[Any, Any]:
        with own_randomness(call):
            return adapter.ask(*deepcopy(arguments))

    def recorded(*arguments: Any) -> tuple[Any, Any]:
        actions, memory = seeded(len(calls), arguments)
        calls.append(deepcopy((arguments, actions)))
        return actions, memory

    watched, rng = copy(adapter), np.random.default_rng(0)
    watched.ask = recorded
    WrappedRollout(watched, rng, 1).run(max(_REPLAYED_BLOCKS // adapter.stack.width, _FEW))
    return all(
        data_equivalence(seeded(call, calls[call][0])[0], calls[call][1])
        for call in rng.permutation(len(calls)).tolist()
    )


def _probed(adapter: PolicyAdapter) -> PolicyKind:
    batched = _takes_batches(adapter.policy)
    if adapter.in_bare_spaces is not None:
        if not adapter.deterministic and hasattr(adapter.policy, "num_timesteps"):
            kind = None  # DQN explores in so few calls that a probe could miss them all
        elif adapter.is_ours and adapter.deterministic:
            _, memory = Actor(adapter.policy, adapter.task).act(adapter.task.first_observation())
            kind = PolicyKind.MEMORYLESS if memory is None else PolicyKind.RECURRENT
        else:
            kind = _kind_if_repeatable(adapter)
        if kind or (batched and adapter.stack.is_bare):
            return kind or PolicyKind.STOCHASTIC
    return (
        PolicyKind.WRAPPED if batched and _copies_are_independent(adapter) else PolicyKind.STATEFUL
    )


def _kind_if_repeatable(adapter: PolicyAdapter) -> PolicyKind | None:
    rng = np.random.default_rng(0)
    rollout: BareRollout | WrappedRollout
    if adapter.stack.is_bare:
        rollout = BareRollout(adapter, rng, _LANES)
    elif not any(adapter.stack.lanes) and adapter.stack.vector.num_envs > 4 * _LANES:
        rollout = BareRollout(adapter, rng, _LANES)  # a vector's maps are handed no lane's env
    else:
        rollout = WrappedRollout(adapter, rng, -(-_LANES // lanes_in_a_copy(adapter)))
    rollout.seen = []
    log = rollout.run(min(_BLOCKS, adapter.stack.time_limit or _BLOCKS))
    seen, actor = np.concatenate(rollout.seen), Actor(adapter.in_bare_spaces, adapter.task)

    decisions, memory = [], None
    try:
        for block, obs in enumerate(np.split(seen.copy(), len(seen) // rollout.lanes)):
            decision, memory = actor.decide(obs, memory, starting=block == 0)
            decisions.append(decision)
    except Exception:  # it ran in the rollout, so it needs more than the observation
        return None
    if _changed(log, Action.joined(decisions)) > 0:
        return None
    if rollout.remembers:
        return PolicyKind.RECURRENT
    order = rng.permutation(len(seen))
    if _changed(log.take(order), actor.decide(seen[order])[0]) > _FLIPS:
        # It does not sample, so one row's action depends on others.
        return None if _is_from_a_library(adapter.policy) else PolicyKind.STATEFUL
    few = order[_decides(log)[order]][:_FEW]
    if _depends_on_calls(adapter.policy, actor, seen[few], log.take(few)):
        return PolicyKind.STATEFUL
    return PolicyKind.MEMORYLESS


def _depends_on_calls(policy: Any, actor: Actor, obs: Array, log: Log) -> bool:
    """On their size or their number: the rollout was wide, and shorter than an episode."""
    if not len(obs) or _is_from_a_library(policy) or not _takes_batches(policy):
        return False  # a function has been called thousands of times
    with suppress(InputError):  # it may squeeze a batch of one
        if _changed(log.take([0]), actor.decide(obs[:1].copy())[0]):
            return True
    later = (actor.decide(obs.copy(), starting=not call)[0] for call in range(USUAL_TIME_LIMIT))
    return any(_changed(log, each) for each in later)


def _takes_batches(policy: Any) -> bool:
    return hasattr(policy, "predict") or is_torch_module(policy)


def _is_from_a_library(policy: Any) -> bool:
    return getattr(getattr(policy, "predict", None), "__module__", "").startswith(_LIBRARIES)


def _differ(one: Action, other: Action) -> Array:
    return np.abs(np.subtract(one, other)).max(axis=0) > _SAME_SHARE


def _changed(log: Log, action: Action) -> float:
    """The fraction of decisions that differ."""
    k1, k2 = log.hidden.state.k1, log.hidden.state.k2
    return float(np.sum(_differ(action.as_sent(k1, k2), log.action)) / max(_decides(log).sum(), 1))


def _decides(log: Log) -> Array:
    """With nothing pending, only a rate is left to choose."""
    return (log.hidden.state.k1 > 0) | isinstance(log.action, RateAction)


def _copies_are_independent(adapter: PolicyAdapter) -> bool:
    """A wrapper's function is not copied with it, so lanes share whatever that function keeps."""
    runs = []
    for disturbed in (False, True):
        with own_randomness(0):
            rollout = WrappedRollout(adapter, np.random.default_rng(0), 1)
            other = WrappedRollout(adapter, np.random.default_rng(1), 1)
        logs = []
        for step in range(24):
            if disturbed:
                other.run(1)
            with own_randomness(step):
                logs.append(rollout.run(1))
        log = Log.joined(logs)
        runs.append(np.array([log.snr, *log.action]))
    return runs[0].shape == runs[1].shape and np.allclose(runs[0], runs[1], atol=_SAME_SHARE)


@contextmanager
def own_randomness(seed: int | None) -> Iterator[None]:
    """Seed the process-wide generators that a policy may draw on, and then put them back."""
    start = int(np.random.SeedSequence(seed, spawn_key=(2,)).generate_state(1)[0])
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    with ExitStack() as undo:
        undo.callback(random.setstate, python_state)
        undo.callback(np.random.set_state, numpy_state)
        random.seed(start)
        np.random.seed(start)  # noqa: NPY002
        torch: Any = sys.modules.get("torch")
        if torch is not None:
            undo.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(start)
        yield
