"""What policies do in the states that they visit, ready to be drawn.

A picture has room for two variables. For each action it takes the two that tell most about what the
first policy does. An observation of a few flags, such as the ages in a queue, is shown whole.
"""

import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.interop.steps.adapt import Adapted
from harq_gym.interop.steps.classify import classify
from harq_gym.interop.steps.randomness import own_randomness
from harq_gym.interop.steps.roll_out import Rollout
from harq_gym.plots.behaviour import Behaviour, Quantity
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.lanes import ProblemLanes
from harq_gym.protocol.spaces import Encoding, values_in
from harq_gym.scoring.general.counting import lanes_for

_RUNS = 24
_MOST_RUNS_FROM_PYTHON = 200
_STEPS = 200
_DRAWS = 12  # of the noise, to see whether an action has any effect
_BINS = 12
_MOST_FLAGS = 5  # whose patterns fit on an axis
_WORTH_AN_AXIS = 0.02  # of an action's variance, which a second variable must explain


def behaviours_of(actors: Mapping[str, Adapted]) -> dict[str, list[Behaviour]]:
    """Return for each policy one `Behaviour` for each action that the problem leaves free."""
    definition: Definition = next(iter(actors.values())).wrapping.task
    actions = definition.actions
    by_policy = {name: played(actor) for name, actor in actors.items()}
    behaviours: dict[str, list[Behaviour]] = {name: [] for name in actors}
    for place in np.flatnonzero(actions.high > actions.low).tolist():
        axes = None
        for name, (seen, chosen) in by_policy.items():
            matters = _has_effect(definition, seen, chosen, place)
            axes = axes or _most_telling(seen[matters], chosen[matters, place])
            variables = _variables(definition, seen[matters], axes)
            is_counted = bool(actions.is_counted[place])
            action = Quantity(actions.names[place], chosen[matters, place], is_counted)
            behaviours[name].append(Behaviour(action, variables))
    return behaviours


def _variables(definition: Definition, seen: Array, columns: tuple[int, ...]) -> list[Quantity]:
    """Return these columns of `seen`, or the pattern of all columns if they are a few flags."""
    names = definition.observation_names
    low, high, _, is_counted = definition.observed_ranges
    are_flags = np.all(is_counted & (low == 0) & (high == 1))
    if are_flags and 1 < len(names) <= _MOST_FLAGS:
        # A pattern's code is a binary number. The first flag is its lowest bit, and is shown first.
        codes = seen @ 2 ** np.arange(len(names))
        labels = [f"{code:0{len(names)}b}"[::-1] for code in range(2 ** len(names))]
        return [Quantity(f"{names[0]} to {names[-1]}", codes, True, labels)]
    return [Quantity(names[at], seen[:, at], bool(is_counted[at])) for at in columns]


def played(actor: Adapted, runs: int = _RUNS) -> tuple[Array, Array]:
    """Return the observed variables and the actions of some thousand steps, a row for each."""
    wrapping = actor.wrapping
    steps = min(_STEPS, wrapping.time_limit or _STEPS)
    with own_randomness(0):
        actor, kind = classify(actor)
        runs = min(runs, _MOST_RUNS_FROM_PYTHON) if kind.is_stepped_from_python else runs
        make_envs, lanes = lanes_for(actor, kind, runs)
        seeds = range(math.ceil(runs / lanes))
        records = [Rollout(actor, make_envs(), seed=seed).record(steps) for seed in seeds]
    start_up = steps // 10
    obs = np.concatenate([step for by_step, _ in records for step in by_step[start_up:]])
    members = np.concatenate([step for _, by_step in records for step in by_step[start_up:]])
    definition = wrapping.task
    return values_in(definition, obs), Encoding(definition.actions).decode(members, (len(obs),))


def _has_effect(definition: Definition, seen: Array, chosen: Array, place: int) -> Array:
    """Return for each row whether this action matters. The share of an idle block does not."""
    states = np.tile(definition.state.start, (len(seen), 1))
    states[:, definition.observed] = seen

    def results(value: float) -> Array:
        lanes = ProblemLanes(definition, [np.random.default_rng(0)], len(seen))
        actions = chosen.copy()
        actions[:, place] = value
        members = lanes.encoding.as_rows(lanes.encoding.encode(actions), (len(seen),))
        found = []
        for _ in range(_DRAWS):
            lanes.states = states.copy()
            found += [lanes.step_rows(members)[1].T, lanes.states]
        return np.hstack(found)

    low, high, is_counted = definition.actions.ranges[place]
    middle = (low + high) // 2 if is_counted else (low + high) / 2
    with suppress(InputError):  # hidden variables stand on their start, which may not fit the rest
        at_middle = results(middle)
        matters = np.any((results(low) != at_middle) | (results(high) != at_middle), axis=1)
        if matters.any():
            return matters
    return np.ones(len(seen), bool)


def _most_telling(seen: Array, action: Array) -> tuple[int, ...]:
    """Return the one or two columns of `seen` that leave the least of the action's variance."""
    spread = np.maximum(np.ptp(seen, axis=0), 1e-300)
    bins = np.rint((seen - seen.min(axis=0)) / spread * _BINS).astype(np.int64)

    def unexplained(columns: tuple[int, ...]) -> float:
        groups = np.unique(bins[:, columns], axis=0, return_inverse=True)[1].ravel()
        means = np.bincount(groups, action) / np.bincount(groups)
        return float(np.var(action - means[groups]) / (np.var(action) + 1e-300))

    varying = np.flatnonzero(np.ptp(seen, axis=0) > 0).tolist() or [0]
    # The first column is the horizontal axis, where two values would pile all dots into two lines.
    many_valued = [column for column in varying if len(np.unique(bins[:, column])) > 2] or varying
    alone = min(((column,) for column in many_valued), key=unexplained)
    pairs = [(first, second) for first in many_valued for second in varying if second != first]
    pair = min(pairs, key=unexplained, default=alone)
    if unexplained(pair) > unexplained(alone) - _WORTH_AN_AXIS:
        return alone
    return tuple(sorted(pair, key=lambda column: -len(np.unique(seen[:, column]))))
