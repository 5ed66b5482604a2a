"""Finding out how a policy can be scored: solved, simulated on many lanes, or on its env's alone.

A policy may remember in the `state` that `predict` hands back, or in itself. One that remembers in
itself must meet only real episodes, in order. So all tries are made on a copy. If they change the
copy, or if no copy can be made, the policy is only ever run as its own environment would run it.

For any other policy a short rollout is recorded and then replayed, in order and out of order.
Sampling, or a wrapper with a memory, shows as a changed action.
"""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum, auto
from typing import Any, TypeVar

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.interop.acting import Actor, takes_batches
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.copying import LIBRARIES, copy_of, fingerprint
from harq_gym.interop.rollouts import (
    MOST_WRAPPED_LANES,
    BareRollout,
    Log,
    WrappedRollout,
    lanes_in_a_copy,
)
from harq_gym.link.action import Action, RateAction

Result = TypeVar("Result")

# Primes, so that a policy which cycles through a few actions cannot fall into step with them.
_LANES, _BLOCKS = 61, 127
_WATCHED_BLOCKS = 1, 8, 64  # one run after another, with a look at the copy after each
_SAME_SHARE = 1e-4  # a network rounds differently in another batch
_FLIPS = 1e-3  # and then, at a near tie, may choose another mode


class PolicyKind(Enum):
    MEMORYLESS = auto()  # a function of the bare observation
    RECURRENT = auto()  # a function of that and of the `state` that it hands back
    STOCHASTIC = auto()  # neither, but its lanes are independent and it acts in the bare spaces
    WRAPPED = auto()  # it must be rolled out through the wrappers
    STATEFUL = auto()  # and one stack at a time, since there is state that copies would share

    @property
    def is_stepped_from_python(self) -> bool:
        return self in (PolicyKind.WRAPPED, PolicyKind.STATEFUL)


def with_kind(adapter: PolicyAdapter, use: Callable[[PolicyAdapter, PolicyKind], Result]) -> Result:
    """Find the policy's kind, and return `use(adapter, kind)`.

    `use` gets the user's own object only as STATEFUL, and otherwise a copy to ask at will.
    """
    if _is_from_a_library(adapter.policy):
        return use(adapter, _probed(adapter))
    if (policy := copy_of(adapter.policy)) is not None:
        stand_in, before = adapter.with_policy(policy), fingerprint(policy)

        def has_changed() -> bool:
            return fingerprint(policy) != before

        kind = _kind_of_copy(stand_in, has_changed)
        if kind is not PolicyKind.STATEFUL:
            result = use(stand_in, kind)
            if not has_changed():  # or else only rare blocks reach its memory
                return result
    return use(adapter, PolicyKind.STATEFUL)


def _kind_of_copy(adapter: PolicyAdapter, has_changed: Callable[[], bool]) -> PolicyKind:
    stack, rng = adapter.stack, np.random.default_rng(0)
    # It starts on a real episode, since it may share a module's variables with the original.
    if stack.width <= MOST_WRAPPED_LANES:
        rollout = (
            BareRollout(adapter, rng, stack.width)
            if stack.is_bare
            else WrappedRollout(adapter, rng, copies=1)
        )
        for blocks in _WATCHED_BLOCKS:
            rollout.count(blocks)
            if has_changed():
                return PolicyKind.STATEFUL
    try:
        kind = _probed(adapter)
    except Exception:  # it has just run on its own lanes, so it is others that it cannot take
        return PolicyKind.STATEFUL
    return PolicyKind.STATEFUL if has_changed() else kind


def _probed(adapter: PolicyAdapter) -> PolicyKind:
    batched = takes_batches(adapter.policy)
    if adapter.in_bare_spaces is not None:
        if not adapter.deterministic and hasattr(adapter.policy, "num_timesteps"):
            kind = None  # DQN explores in so few calls that a probe could miss them all
        elif adapter.in_bare_spaces is adapter.policy:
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
    one = order[_decides(log)[order]][:1]
    if len(one) and not _is_from_a_library(adapter.policy):
        with suppress(InputError):  # it may squeeze a batch of one
            if _changed(log.take(one), actor.decide(seen[one])[0]):
                return PolicyKind.STATEFUL  # its action depends on the size of the batch
    return PolicyKind.MEMORYLESS


def _is_from_a_library(policy: Any) -> bool:
    return getattr(getattr(policy, "predict", None), "__module__", "").startswith(LIBRARIES)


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
