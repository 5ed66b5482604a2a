"""Step 2: finding what a policy's action depends on, and so how the policy can be scored.

The best way to score a policy is to solve its Markov chain, and the next best is to simulate many
lanes at once. The last resort is to run it only as its own environment would.

A policy may remember in the `state` that `predict` hands back, or inside itself. One that remembers
inside itself must meet only real episodes, in order. So all trials are made on a copy, its
*stand-in*. They ask three questions:

1. Does a real episode change the stand-in? Then it remembers inside itself.
2. Does it act otherwise on the same observations again? Then it samples, or a wrapper remembers.
3. Does it act otherwise on them in another order, or on one alone? Then it looks across its batch.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.interop.steps.adapt import NO_WRAPPERS, Adapted
from harq_gym.interop.steps.copying import fingerprint
from harq_gym.interop.steps.roll_out import Rollout
from harq_gym.interop.steps.unwrap import MOST_WRAPPED_LANES, Wrapping

#: `effect(observations, actions)` returns, by row, numbers of about size 1 for what an action does.
Effect = Callable[[Array, Array], Array]

# The size of the sample. Both numbers are primes, so that a policy which cycles through a few
# actions cannot fall into step with them.
_LANES = 61
_STEPS = 127
_WIDE = 4  # a vector is wide if it has more than this many times `_LANES` lanes
_WATCHED_STEPS = (1, 8, 64)  # the stand-in is checked after each of these runs
_ASKED_ALONE = 8  # observations
# A network rounds differently in another batch, so effects this close count as the same.
_SAME_EFFECT = 1e-4
# At a near tie that rounding may change a choice, so this fraction of the actions may differ.
_FLIPS = 1e-3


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
        """Whether each lane must be an environment of its own, and not a lane of a vector."""
        return self in (PolicyKind.WRAPPED, PolicyKind.STATEFUL)


class Classified(NamedTuple):
    """The kind of a policy, and the actor to score: the stand-in, unless the kind is STATEFUL.

    The trials can miss a memory that only rare steps reach. So if this actor `has_changed()` once
    it is scored, the policy was STATEFUL after all, and the original must be scored as such.
    """

    actor: Adapted
    kind: PolicyKind


def classify(
    actor: Adapted, observations: Array | None = None, effect: Effect | None = None
) -> Classified:
    """Find the kind of a policy, and leave the policy as it was.

    Args:
        observations: A sample of bare observations by step and lane, from the start of an episode.
            By default the policy plays its own, on environments that its `wrapping` makes.
        effect: What tells two actions apart. By default that is their place in the action space.
    """
    if observations is None and actor.wrapping is NO_WRAPPERS:
        raise ValueError("an actor without a wrapping has nowhere to play, and needs observations")
    if observations is not None and not actor.wrapping.is_bare:
        raise ValueError("wrappers can be tried only as they really run, so give no observations")
    stand_in = actor.stand_in()
    if stand_in is not None:
        # A policy that fails a trial is run as its own environment would, where a fault will show.
        with suppress(Exception):
            kind = _kind_of(stand_in, observations, effect or _place_in(actor.action_space))
            if kind is not PolicyKind.STATEFUL and not stand_in.has_changed():
                return Classified(stand_in, kind)
    return Classified(actor, PolicyKind.STATEFUL)


def _kind_of(actor: Adapted, observations: Array | None, effect: Effect) -> PolicyKind:
    wrapping = actor.wrapping
    wrappers_before = _fingerprint_of(wrapping)
    # A deep Q-network explores in so few calls that a sample could miss them all.
    is_told_to_sample = hasattr(actor.policy, "num_timesteps") and not actor.deterministic
    folded = None if is_told_to_sample else actor.folded()

    # The stand-in meets a real episode first, since it may share a module's variables with the
    # original. Wrappers that will not be replayed meet one too, to show what their copies share.
    is_watched = not actor.is_from_a_library or not (folded or wrapping.is_bare)
    if observations is None and is_watched and _changes_in_an_episode(actor):
        return PolicyKind.STATEFUL
    if folded:
        sample = _played(actor) if observations is None else _shown(folded, observations)
        if kind := _kind_by_replay(folded, *sample, effect):
            return kind

    if not actor.takes_batches:
        return PolicyKind.STATEFUL
    if wrapping.is_bare:
        return PolicyKind.STOCHASTIC
    copies_share_a_memory = _fingerprint_of(wrapping) != wrappers_before
    return PolicyKind.STATEFUL if copies_share_a_memory else PolicyKind.WRAPPED


def _fingerprint_of(wrapping: Wrapping) -> bytes:
    """Copies of a wrapper share its class and the functions that it holds, so they change this."""
    parts = []
    for wrappers in (*wrapping.lanes, wrapping.outer):
        for wrapper in wrappers:
            parts += [type(wrapper), *vars(wrapper).values()]
    return fingerprint(*parts)


def _changes_in_an_episode(actor: Adapted) -> bool:
    """Run the policy as its own environment would, and return whether that changes the policy."""
    wrapping = actor.wrapping
    if wrapping.width > MOST_WRAPPED_LANES:
        return False
    envs = wrapping.make_env(wrapping.width) if wrapping.is_bare else _singles(wrapping, copies=1)
    rollout = Rollout(actor, envs, seed=0)
    for steps in _WATCHED_STEPS:
        rollout.count(steps)
        if actor.has_changed():
            return True
    return False


def _singles(wrapping: Wrapping, copies: int) -> list[Any]:
    return [wrapping.make_env() for _ in range(copies * wrapping.checked_width())]


def _played(actor: Adapted) -> tuple[Array, Array]:
    """Return the observations and actions of about `_LANES` lanes, through the real wrappers."""
    wrapping = actor.wrapping
    # The wrappers of a vector are handed no lane's environment. So if there are no others, a wide
    # vector need not be copied, and the policy with those wrappers folded in can stand for it.
    is_wide = not any(wrapping.lanes) and wrapping.width > _WIDE * _LANES
    if wrapping.is_bare or is_wide:
        envs = wrapping.make_env(_LANES)
    else:
        envs = _singles(wrapping, math.ceil(_LANES / wrapping.width))
    return Rollout(actor, envs, seed=0).record(min(_STEPS, wrapping.time_limit or _STEPS))


def _shown(actor: Adapted, observations: Array) -> tuple[Array, Array]:
    actions, _ = _in_order(actor, observations)
    return observations, actions


def _in_order(actor: Adapted, observations: Array) -> tuple[Array, bool]:
    """Show the observations step by step. Return the actions, and whether it handed back state."""
    by_step = []
    memory = None
    remembers = False
    for step, obs in enumerate(observations.copy()):
        actions, memory = actor(obs, memory, np.full(len(obs), step == 0))
        by_step.append(actions)
        remembers |= memory is not None
    return np.array(by_step), remembers


def _kind_by_replay(
    actor: Adapted, observations: Array, actions: Array, effect: Effect
) -> PolicyKind | None:
    """Return the kind of a policy in the bare spaces, or None if its actions do not repeat."""
    seen = np.concatenate(observations)  # a row for each step of each lane
    recorded = effect(seen, np.concatenate(actions))

    def differing(rows: Any, actions: Array) -> float:
        """Return the fraction of these rows on which `actions` differ from those recorded."""
        difference = np.abs(effect(seen[rows], actions) - recorded[rows])
        return float(np.mean(~np.all(difference <= _SAME_EFFECT, axis=1)))

    def differing_as_a_batch(rows: Any) -> float:
        actions, _ = actor(seen[rows], None, np.ones(len(rows), bool))
        return differing(rows, actions)

    try:
        again, remembers = _in_order(actor, observations)
    except Exception:  # it ran when it was recorded, so it needs more than the observation
        return None
    if differing(slice(None), np.concatenate(again)):
        return None
    if remembers:
        return PolicyKind.RECURRENT

    order = np.random.default_rng(0).permutation(len(seen))
    if differing_as_a_batch(order) > _FLIPS:
        return None if actor.is_from_a_library else PolicyKind.STATEFUL
    if not actor.is_from_a_library:
        # Most rows may show what the first does, such as an idle link on which no action counts.
        is_unlike_the_first = np.any((seen != seen[0]).reshape(len(seen), -1), axis=1)
        alone = order[is_unlike_the_first[order]][:_ASKED_ALONE]
        with suppress(InputError):  # a policy may squeeze a batch of one into the wrong shape
            if any(differing_as_a_batch([row]) for row in alone):
                return PolicyKind.STATEFUL
    return PolicyKind.MEMORYLESS


def _place_in(space: Any) -> Effect:
    """Return the effect that measures an action by the width of a `Box`, and else as it is."""
    width = space.high.astype(float) - space.low if hasattr(space, "high") else 1.0
    unit = np.where(np.isfinite(width) & (width > 0), width, 1.0)
    return lambda _, actions: (actions / unit).reshape(len(actions), -1)
