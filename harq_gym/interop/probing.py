"""Trying a policy out, to find how it can be scored.

The best way to score a policy is to solve its Markov chain, and the next best is to simulate many
lanes at once. The last resort is to run it only on as many lanes as its own environment has. Which
of these is sound depends on what the policy's action depends on, and `PolicyKind` names the cases.

A policy may remember in the `state` that `predict` hands back, or inside itself. One that remembers
inside itself must meet only real episodes, in order. So all trials are made on a copy. If they
change the copy, or if no copy can be made, the policy is only ever run as its own environment
would run it.

For any other policy, the probe records a short rollout and then shows the policy the same
observations again, in order and out of order. If the policy samples, or a wrapper has a memory,
some action comes out differently.
"""

import math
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
from harq_gym.interop.copying import copy_of, fingerprint, is_from_a_library, ours_inside
from harq_gym.interop.rollouts import (
    MOST_WRAPPED_LANES,
    BareRollout,
    Log,
    WrappedRollout,
    lanes_in_a_copy,
)
from harq_gym.link.action import Action, RateAction

Result = TypeVar("Result")

# The size of the recorded rollout. Both numbers are primes, so that a policy which cycles through a
# few actions cannot fall into step with them.
_LANES = 61
_BLOCKS = 127
_WIDE = 4  # a vector is wide if it has more than this many times `_LANES` lanes
_WATCHED_BLOCKS = (1, 8, 64)  # the copy runs for each of these in turn, and is checked after each
_DISTURBED_STEPS = 24  # the length of the runs that show whether copies affect each other
# A network rounds differently in another batch, so shares this close count as the same.
_SAME_SHARE = 1e-4
# At a near tie that rounding may change the mode, so this fraction of decisions may differ.
_FLIPS = 1e-3
_POLICY_STREAM = 2  # keeps a policy's random numbers apart from others drawn from the same seed


class PolicyKind(Enum):
    """What a policy's action depends on. The later a kind, the fewer ways there are to score it."""

    #: The action is a function of the bare observation.
    MEMORYLESS = auto()
    #: The action is a function of the bare observation and of the `state` that is handed back.
    RECURRENT = auto()
    #: The action is neither, but the lanes are independent and the policy needs no wrappers.
    STOCHASTIC = auto()
    #: The policy must be rolled out through copies of the wrappers.
    WRAPPED = auto()
    #: The same, but through one copy at a time, since there is state that copies would share.
    STATEFUL = auto()

    @property
    def is_stepped_from_python(self) -> bool:
        """Whether each lane is an environment of its own, and not a lane of the compiled step."""
        return self in (PolicyKind.WRAPPED, PolicyKind.STATEFUL)


def with_kind(adapter: PolicyAdapter, use: Callable[[PolicyAdapter, PolicyKind], Result]) -> Result:
    """Find the policy's kind, and return `use(adapter, kind)`.

    If the kind is STATEFUL, `use` gets the user's own object. Otherwise it gets a policy that it
    may ask at will: a copy, or a model of a known library, which keeps no memory inside itself.
    If `use` turns out to change the copy, it is called a second time, with the kind STATEFUL.
    """
    if is_from_a_library(adapter.policy):
        return use(adapter, _probed(adapter))
    with _kept_memories_set_aside(adapter.policy):
        return _with_kind_of_users(adapter, use)


@contextmanager
def _kept_memories_set_aside(policy: Any) -> Iterator[None]:
    """Empty the memories of our policies inside a user's policy, and put them back afterwards."""
    with ExitStack() as undo:
        for ours in ours_inside(policy):
            undo.callback(setattr, ours, "_kept", ours._kept)
            ours._kept = None
        yield


def _with_kind_of_users(
    adapter: PolicyAdapter, use: Callable[[PolicyAdapter, PolicyKind], Result]
) -> Result:
    policy = copy_of(adapter.policy)
    if policy is None:
        return use(adapter, PolicyKind.STATEFUL)

    stand_in = adapter.with_policy(policy)
    before = fingerprint(policy)

    def has_changed() -> bool:
        return fingerprint(policy) != before

    kind = _kind_of_copy(stand_in, has_changed)
    if kind is not PolicyKind.STATEFUL:
        result = use(stand_in, kind)
        # The probe can miss a memory that only rare blocks reach.
        if not has_changed():
            return result
    return use(adapter, PolicyKind.STATEFUL)


def _kind_of_copy(adapter: PolicyAdapter, has_changed: Callable[[], bool]) -> PolicyKind:
    """Return the kind of a copied policy, which is STATEFUL if any trial changes the copy."""
    # The copy meets a real episode first, since it may share a module's variables with the
    # original.
    if adapter.stack.width <= MOST_WRAPPED_LANES and _changes_in_an_episode(adapter, has_changed):
        return PolicyKind.STATEFUL
    try:
        kind = _probed(adapter)
    except Exception:  # it has just run on its own lanes, so it cannot take any others
        return PolicyKind.STATEFUL
    return PolicyKind.STATEFUL if has_changed() else kind


def _changes_in_an_episode(adapter: PolicyAdapter, has_changed: Callable[[], bool]) -> bool:
    """Run the policy as its own environment would, and return whether that changes the policy."""
    rng = np.random.default_rng(0)
    rollout: BareRollout | WrappedRollout
    if adapter.stack.is_bare:
        rollout = BareRollout(adapter, rng, adapter.stack.width)
    else:
        rollout = WrappedRollout(adapter, rng, copies=1)
    for blocks in _WATCHED_BLOCKS:
        rollout.count(blocks)
        if has_changed():
            return True
    return False


def _probed(adapter: PolicyAdapter) -> PolicyKind:
    """Return the kind of a policy that may be asked at will."""
    batched = takes_batches(adapter.policy)
    if adapter.in_bare_spaces is not None:
        kind = _kind_in_bare_spaces(adapter)
        if kind is not None:
            return kind
        if batched and adapter.stack.is_bare:
            return PolicyKind.STOCHASTIC
    if batched and _copies_are_independent(adapter):
        return PolicyKind.WRAPPED
    return PolicyKind.STATEFUL


def _kind_in_bare_spaces(adapter: PolicyAdapter) -> PolicyKind | None:
    """Return the kind of a policy with its wrappers folded in, or None if its actions may vary."""
    is_sb3_model = hasattr(adapter.policy, "num_timesteps")
    if is_sb3_model and not adapter.deterministic:
        return None  # a deep Q-network explores in so few calls that a probe could miss them all
    if adapter.in_bare_spaces is adapter.policy:
        # This is one of our own deterministic policies, so only its memory is in question.
        actor = Actor(adapter.policy, adapter.task)
        _, memory = actor.act(adapter.task.first_observation())
        return PolicyKind.MEMORYLESS if memory is None else PolicyKind.RECURRENT
    return _kind_if_repeatable(adapter)


def _kind_if_repeatable(adapter: PolicyAdapter) -> PolicyKind | None:
    """Record a rollout and replay it. Return the kind, or None if the actions do not repeat."""
    rng = np.random.default_rng(0)
    rollout = _rollout_to_record(adapter, rng)
    rollout.seen = []
    log = rollout.run(min(_BLOCKS, adapter.stack.time_limit or _BLOCKS))
    seen = np.concatenate(rollout.seen)  # the bare observation of each entry of the log

    actor = Actor(adapter.in_bare_spaces, adapter.task)
    if not _repeats_in_order(actor, log, seen, rollout.lanes):
        return None
    if rollout.remembers:
        return PolicyKind.RECURRENT

    order = rng.permutation(len(seen))
    is_known = is_from_a_library(adapter.policy)
    if _changed_on_rows(actor, log, seen, order) > _FLIPS:
        # It does not sample, so the action of one row depends on the other rows.
        return None if is_known else PolicyKind.STATEFUL
    if not is_known and _depends_on_batch_size(actor, log, seen, order):
        return PolicyKind.STATEFUL
    return PolicyKind.MEMORYLESS


def _rollout_to_record(
    adapter: PolicyAdapter, rng: np.random.Generator
) -> BareRollout | WrappedRollout:
    """Return a rollout of about `_LANES` lanes, through the real wrappers where that matters."""
    stack = adapter.stack
    if stack.is_bare:
        return BareRollout(adapter, rng, _LANES)
    # The wrappers of a vector are handed no lane's environment. So if there are no others, a wide
    # vector need not be copied, and the policy with those wrappers folded in can stand for it.
    if not any(stack.lanes) and stack.vector.num_envs > _WIDE * _LANES:
        return BareRollout(adapter, rng, _LANES)
    copies = math.ceil(_LANES / lanes_in_a_copy(adapter))
    return WrappedRollout(adapter, rng, copies)


def _repeats_in_order(actor: Actor, log: Log, seen: Array, lanes: int) -> bool:
    """Replay the observations block by block, and return whether every action is as logged."""
    decisions = []
    memory = None
    try:
        by_block = np.split(seen.copy(), len(seen) // lanes)
        for block, obs in enumerate(by_block):
            decision, memory = actor.decide(obs, memory, starting=block == 0)
            decisions.append(decision)
    except Exception:  # it ran in the rollout, so it needs more than the observation
        return False
    return _changed(log, Action.joined(decisions)) == 0


def _depends_on_batch_size(actor: Actor, log: Log, seen: Array, order: Array) -> bool:
    """Return whether the first decision in `order` changes when it is asked for on its own."""
    rows_with_a_choice = order[_has_a_choice(log)[order]]
    if len(rows_with_a_choice) > 0:
        with suppress(InputError):  # a policy may squeeze a batch of one into the wrong shape
            return _changed_on_rows(actor, log, seen, rows_with_a_choice[:1]) > 0
    return False


def _changed_on_rows(actor: Actor, log: Log, seen: Array, rows: Array) -> float:
    """Replay some rows as one batch, and return the fraction of their decisions that change."""
    action, _ = actor.decide(seen[rows])
    return _changed(log.take(rows), action)


def _changed(log: Log, action: Action) -> float:
    """Return the fraction of the logged decisions from which `action` differs, row by row."""
    state = log.hidden.state
    sent = action.as_sent(state.k1, state.k2)
    difference = np.abs(np.subtract(sent, log.action))  # by field of the action, and row
    differs = difference.max(axis=0) > _SAME_SHARE
    decisions = _has_a_choice(log).sum()
    return float(differs.sum() / max(decisions, 1))


def _has_a_choice(log: Log) -> Array:
    """Return whether each block was a decision. With nothing pending, only a rate can be chosen."""
    is_pending = log.hidden.state.k1 > 0
    chooses_rates = isinstance(log.action, RateAction)
    return is_pending | chooses_rates


def _copies_are_independent(adapter: PolicyAdapter) -> bool:
    """Return whether one copy of the wrappers runs the same while another copy runs beside it.

    A function that a wrapper holds is not copied with it, so all copies share whatever that
    function remembers.
    """
    alone = _short_run(adapter, disturbed=False)
    in_company = _short_run(adapter, disturbed=True)
    return alone.shape == in_company.shape and np.allclose(alone, in_company, atol=_SAME_SHARE)


def _short_run(adapter: PolicyAdapter, disturbed: bool) -> Array:
    """Run one copy of the wrappers from fixed seeds. If `disturbed`, another copy takes turns.

    Returns:
        A column for each block, with its signal-to-noise ratio and the fields of its action.
    """
    with own_randomness(0):
        rollout = WrappedRollout(adapter, np.random.default_rng(0), copies=1)
        other = WrappedRollout(adapter, np.random.default_rng(1), copies=1)
    logs = []
    for step in range(_DISTURBED_STEPS):
        if disturbed:
            other.run(1)
        with own_randomness(step):
            logs.append(rollout.run(1))
    log = Log.joined(logs)
    return np.array([log.snr, *log.action])


@contextmanager
def own_randomness(seed: int | None) -> Iterator[None]:
    """Seed the process-wide generators that a policy may draw on, and restore them afterwards.

    Those are Python's and numpy's, and torch's if torch has been imported.
    """
    sequence = np.random.SeedSequence(seed, spawn_key=(_POLICY_STREAM,))
    policy_seed = int(sequence.generate_state(1)[0])
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(policy_seed)
        np.random.seed(policy_seed)  # noqa: NPY002
        torch: Any = sys.modules.get("torch")
        if torch is not None:
            undo.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(policy_seed)
        yield
