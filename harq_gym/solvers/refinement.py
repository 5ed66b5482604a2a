"""Refining the interpolated model, level by level, until the optimum is known to a tolerance.

The reward is what the policy earns on the real link. Its error is the sum of

- the half-width of the sample that measures it,
- twice what a far more thorough search for p would add, and
- the larger of the model's distance from it, and half of how far the last level moved the model.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array, Progress
from harq_gym.envs.task import Task
from harq_gym.link.action import Action
from harq_gym.link.fading import Measured
from harq_gym.link.parameters import Link
from harq_gym.link.records import Counts
from harq_gym.mdp.failure import is_sharp
from harq_gym.mdp.grid import DEFAULT_TOLERANCE, pair_layers
from harq_gym.mdp.interpolation import InterpolatedModel
from harq_gym.mdp.model import finite_actions
from harq_gym.mdp.nodes import first_nodes, refined_nodes
from harq_gym.mdp.policy_evaluation import lost_within
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.mdp.residuals import Sampled, sample_residuals
from harq_gym.mdp.search import Hints, Searches, best_actions, off_cliffs, solve_interpolated
from harq_gym.mdp.states import States, all_counters
from harq_gym.mdp.transitions import LongRun
from harq_gym.policies.lookahead import LookaheadPolicy, table_states
from harq_gym.policies.tabular import TabularPolicy
from harq_gym.solvers.cache import Entry, as_entry, cached_for, from_entry

Level = Optimum[InterpolatedModel]

_LEAST_ERROR = 2e-6  # of R: what the tabulated CDFs and single precision may leave
_FIRST_NODES_PAIRED, _FIRST_NODES_ALONE, _MOST_NODES = 12, 48, 4096
_UNCHECKED_LEVELS = 2  # so coarse that they can agree by chance
_LEAST_GROWTH = 1.25
_FEWEST_ROUNDS = 8
_VAGUEST_LOSSES = 0.03  # of themselves, if a sample is to tell them
# The work of one level, in states times bins under time sharing: about 20 s by default.
_MOST_WORK, _MOST_WORK_IF_ASKED = 1.4e7, 6e7
_WORK_BY_JOINT = {"ts": 1.0, "sc": 2.5, "both": 3.5}
# What stands for the real link in a check. Its bins are at least four times the model's.
_EXACT_BINS, _EXACT_CHANNEL_STATES = 96, 128
_MOST_CHANNEL_STATES = 64
_SEARCHED_VISITS = 768
_MOST_BATCHES = 64  # of visits
_LARGEST_TABLE = 1.5e6  # states


class Acting(NamedTuple):
    """How the policy finds its action. A table is over ten times as quick as a search."""

    pieces: int  # of the table in each gap between nodes, or 0 if it looks ahead as it acts
    is_wide: bool = False  # for links with many peaks in p, where the nodes' hints are not enough


_QUICKEST_FIRST = Acting(1), Acting(2), Acting(4), Acting(0), Acting(0, True)


class Refined(NamedTuple):
    optimum: Level  # of the model
    acting: Acting
    table: Action
    earned: LongRun  # on the real link
    error: float

    @classmethod
    def unchecked(cls, task: Task, level: Level, acting: Acting) -> "Refined":
        found = cls(level, acting._replace(pieces=0), level.action, level.long_run, np.inf)
        if not acting.pieces:
            return found
        points = table_states(level.model.states, acting.pieces).points
        table = level.action if acting.pieces == 1 else found.policy(task).at(points)
        return found._replace(acting=acting, table=off_cliffs(level.model, points, table, level.h))

    def policy(self, task: Task) -> TabularPolicy:
        best, (pieces, is_wide) = self.optimum, self.acting
        if not pieces:
            return LookaheadPolicy(task, best.model, best.action, best.h, is_wide)
        policy = TabularPolicy(task, table_states(best.model.states, pieces), self.table)
        policy.modes, policy.shares = best.action  # which go with the solution's own states
        return policy


def default_tolerance(link: Link, reward: float) -> float:
    """Relative to R, or to the reward where a `loss_penalty` makes that far larger."""
    return DEFAULT_TOLERANCE * max(link.max_rate, -reward)


@lru_cache(maxsize=16)
def refined(task: Task, tolerance: float | None) -> Refined:
    """For a full-state task. If the work allowed runs out, this is the best that was reached."""

    def compute() -> Entry:
        best, acting, table, earned, error = _refine(task, tolerance)
        sizes, figures = [best.model.states.rounds, *acting], [error, *earned.means]
        more = {"nodes": best.model.states.nodes, "sizes": sizes, "figures": figures}
        more |= {f"table_{name}": field for name, field in table._asdict().items()}
        return as_entry(best) | {name: np.array(values) for name, values in more.items()}

    entry = cached_for("refined", task, tolerance, compute)
    (rounds, pieces, is_wide), (error, *means) = entry["sizes"].tolist(), entry["figures"].tolist()
    best = from_entry(model_on(task.link, entry["nodes"], rounds), entry)
    table = Action(*(entry[f"table_{name}"] for name in Action._fields))
    return Refined(best, Acting(pieces, bool(is_wide)), table, LongRun.of(means), error)


def model_on(link: Link, nodes: Array, rounds: int) -> InterpolatedModel:
    """With fewer `rounds` than K, a head that has used all but one of them is dropped."""
    channel_states = _channel_states(link, len(nodes))
    states = States.on_nodes(link, nodes, channel_states, counters=all_counters(rounds))
    return InterpolatedModel(states, _bins(len(nodes)))


def next_level(task: Task, coarse: Level, count: int, settled: float) -> Level:
    states = coarse.model.states
    nodes = refined_nodes(states, coarse.h, coarse.long_run.distribution, count)
    model = model_on(task.link, nodes, states.rounds)
    level = solve_interpolated(model, finite_actions(task), coarse, settled)
    return replace(level, iterations=coarse.iterations + level.iterations)


def measure(task: Task, found: Refined, half_width: float) -> tuple[Sampled, float]:
    """What the policy earns on the real link, and what a thorough search would add to a block."""
    best, link = found.optimum, task.link
    coarse = best.model.states
    states = States.on_nodes(link, coarse.nodes, _EXACT_CHANNEL_STATES, counters=coarse.counters)
    exact = InterpolatedModel(states, max(_EXACT_BINS, 4 * best.model.bins))
    of_counts = best.model.transitions(best.action).values_of_counts()
    values = np.array([coarse.onto_channel(each, states.channel) for each in of_counts])
    real = sample_residuals(
        found.policy(task), task, exact, values, half_width, link.loss_penalty, _MOST_BATCHES
    )

    some = real.visits.take(slice(_SEARCHED_VISITS))
    points = states.locate(some.hidden.state, some.hidden.last_snr)
    thorough = Searches.on(exact, finite_actions(task)).thorough
    h = Counts(*values).reward(link.loss_penalty)
    _, gained = best_actions(exact, points, Hints.own(points, some.action), h, thorough)
    return real, float(gained.mean())


def _refine(task: Task, tolerance: float | None) -> Refined:
    link, least = task.link, _LEAST_ERROR * task.link.max_rate
    budget = _MOST_WORK if tolerance is None else _MOST_WORK_IF_ASKED
    level, cut_short = _first_level(task, tolerance or default_tolerance(link, 0.0))
    wanted = max(tolerance or default_tolerance(link, level.gain), 2 * least)
    checked: list[tuple[Refined, Sampled]] = []
    levels = 1
    count = _next_count(level, budget) or int(_LEAST_GROWTH * level.model.states.cells)
    while count:
        coarse, growth = level, count / level.model.states.cells
        with Progress(f"refining to {count} nodes"):
            level, levels = next_level(task, coarse, count, wanted / 20), levels + 1
            moved = abs(level.gain - coarse.gain) / (2 * (growth - 1))
            count = _next_count(level, budget)
            if count and (levels <= _UNCHECKED_LEVELS or moved > wanted):
                continue
            checked.append(_check(task, level, moved, least + cut_short, wanted, not count))
        if checked[-1][0].error <= wanted:
            break
    found, real = min(checked, key=lambda each: each[0].error)
    lost = real.run.lost
    if real.half_width_of_lost > _VAGUEST_LOSSES * lost:
        # The model's own will not do: it drops the packets that it has spread to an AMI of 0.
        lost = lost_within(found.policy(task), task, found.optimum.model.states.rounds)
    return found._replace(earned=real.long_run(link.loss_penalty, lost, link.max_rate))


def _check(
    task: Task, level: Level, moved: float, more_error: float, wanted: float, is_last: bool
) -> tuple[Refined, Sampled]:
    """With the quickest way of acting that is good enough."""
    axes = 1 + (level.model.states.rounds > 2)
    for acting in _QUICKEST_FIRST:
        if len(level.h) * acting.pieces**axes > _LARGEST_TABLE and acting.pieces > 1:
            continue
        found = Refined.unchecked(task, level, acting)
        real, regret = measure(task, found, wanted / 6)
        missed = abs(level.gain - real.run.reward(task.link.loss_penalty))
        error = real.half_width + 2 * regret + max(missed, moved) + more_error
        # A table's rare, large losses can escape `regret`, so the last level tries a search too.
        is_the_models_fault = regret <= error / 20 and not (is_last and acting.pieces)
        if error <= wanted or is_the_models_fault:
            break
    return found._replace(error=error), real


def _first_level(task: Task, wanted: float) -> tuple[Level, float]:
    """With as few rounds as matter, as the work is their square; and what more might add."""
    link, K = task.link, task.link.max_rounds
    # With too few rounds for any packet to decode, some more might seem to add nothing.
    needed = 2 * link.parts.decoder.ami_limit / max(link.ergodic_capacity, 1e-9)
    rounds = int(min(max(_FEWEST_ROUNDS, needed + 4), K))
    count = _FIRST_NODES_PAIRED if K > 2 else _FIRST_NODES_ALONE
    nodes = first_nodes(link, count, atoms=1 if rounds > 2 * _FEWEST_ROUNDS else None)

    def on(rounds: int) -> Level:
        with Progress(f"solving with {rounds} rounds"):
            model = model_on(link, nodes, rounds)
            return solve_interpolated(model, finite_actions(task), None, wanted / 50)

    level = on(rounds)
    while rounds < K:
        longer = on(rounds := min(rounds * 3 // 2, K))
        if (added := abs(longer.gain - level.gain)) <= wanted / 10:
            return level, 2 * added
        level = longer
    return level, 0.0


def _bins(nodes: int) -> int:
    return int(max(min(nodes / 2, 5 * nodes**0.5), nodes / 4, 12))


def _channel_states(link: Link, nodes: int) -> int:
    """They double with the nodes, so that a level's change shows the error of both."""
    if not link.parts.channel.has_memory:
        return 1
    return min(nodes // (2 if link.max_rounds > 2 else 4), _MOST_CHANNEL_STATES)


def _next_count(level: Level, budget: float) -> int:
    """Twice the nodes, or as many as the `budget` allows, or 0 if that is too few to be of use."""
    states = level.model.states
    link, rounds, now = states.link, states.rounds, states.cells
    cost = _WORK_BY_JOINT[link.joint] * (1 if is_sharp(link) else 2)
    cost *= 2 if isinstance(link.parts.fading, Measured) else 1
    for count in range(min(2 * now, _MOST_NODES), int(_LEAST_GROWTH * now), -1):
        channels = _channel_states(link, count)
        size = channels * (pair_layers(rounds) * count**2 + rounds * count)
        if size * (_bins(count) + channels - 1) * cost <= budget:
            return count
    return 0
