"""Choosing the pictures that suit a comparison, and gathering what they show."""

import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial

import numpy as np
from matplotlib.figure import Figure

from harq_gym._runtime import Array, Progress
from harq_gym.envs.lanes import Hidden
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.logs import Log
from harq_gym.interop.steps.classify import PolicyKind
from harq_gym.interop.steps.randomness import own_randomness
from harq_gym.link.action import NO_RATE, RateAction
from harq_gym.link.modes import is_joint
from harq_gym.link.parameters import Link
from harq_gym.mdp.cell_model import CellModel
from harq_gym.mdp.grid import default_grid
from harq_gym.mdp.policy_evaluation import evaluate_memoryless, tabulate
from harq_gym.mdp.states import States
from harq_gym.plots import MOST_POLICIES, policy, rates, sampled, style
from harq_gym.plots.regret import regret_map
from harq_gym.plots.state_maps import StateMap
from harq_gym.scoring.evaluation import once_classified
from harq_gym.scoring.reference import Reference
from harq_gym.scoring.regrets import regret
from harq_gym.scoring.simulation import rollouts, schedule_for
from harq_gym.scoring.wording import headline
from harq_gym.solvers.conventional import amc_policy, conventional_policy
from harq_gym.solvers.methods import has_values, method_for
from harq_gym.solvers.solution import OPTIMUM

_SAMPLED_BLOCKS = 100_000


def draw(
    reference: Reference, adapters: Mapping[str, PolicyAdapter], only: str | None
) -> dict[str, Figure | None]:
    """By kind. If `only` one is wanted, the others are None."""
    with style.styled(), own_randomness(0), Progress("drawing"):
        painters = _painters(reference, adapters)
        return {kind: paint() if only in (None, kind) else None for kind, paint in painters.items()}


def state_map(name: str, adapter: PolicyAdapter, task: Task, model: CellModel) -> StateMap:
    """Here and in `sample`, `task` is the one whose optimum the regret is measured from."""
    states = model.states
    action = tabulate(adapter.in_bare_spaces, adapter.task, states)
    visits = model.transitions(action).long_run().distribution
    hidden = Hidden(*states.link_state(), np.full(states.size, task.link.snr_db))
    return StateMap(name, states, action, visits, visits * regret(task, hidden, action))


def _state_maps(shown: list[tuple[str, PolicyAdapter]], task: Task) -> list[StateMap] | None:
    """None if any of the policies is not a function of the state."""
    model = CellModel(States.on_grid(task.link, default_grid(task.link), task.feedback.levels))

    def if_memoryless(name: str, adapter: PolicyAdapter) -> StateMap | None:
        is_memoryless = adapter.kind is PolicyKind.MEMORYLESS
        return state_map(name, adapter, task, model) if is_memoryless else None

    maps = []
    for name, adapter in shown:
        if (found := once_classified(adapter, partial(if_memoryless, name))) is None:
            return None
        maps.append(found)
    return maps


def _log_of(adapter: PolicyAdapter) -> Log:
    logs = []
    schedule = schedule_for(adapter, _SAMPLED_BLOCKS)
    for rollout, _ in rollouts(adapter, schedule, np.random.default_rng(0)):
        if schedule.start_up:
            rollout.count(schedule.start_up)
        logs.append(rollout.run(schedule.blocks))
    return Log.joined(logs)


def new_packets(name: str, adapter: PolicyAdapter) -> rates.NewPackets:
    log = once_classified(adapter, _log_of)
    assert isinstance(log.action, RateAction)
    is_new = log.action.rate_index != NO_RATE
    sent = log.action.take(is_new)
    reports = log.hidden.last_snr[is_new]
    rate = _rates_of(sent, adapter.task.link)
    share = np.where(is_joint(sent.mode), 1 - sent.p, 1)
    return rates.NewPackets(name, 10 * np.log10(reports), rate, share)


def _rates_of(sent: RateAction, link: Link) -> Array:
    index = sent.rate_index
    if link.allocation:
        index = link.allocation.format_index(index, sent.p)
    return np.take(link.packet_rates, index)


def sample(name: str, adapter: PolicyAdapter, task: Task) -> sampled.Sample:
    log = once_classified(adapter, _log_of)
    costs = regret(task, log.hidden, log.action) if has_values(task) else np.empty(0)
    return sampled.Sample(name, log.hidden.state.k1, log.hidden.state.k2, log.action.p, costs)


def _painters(
    reference: Reference, adapters: Mapping[str, PolicyAdapter]
) -> dict[str, Callable[[], Figure]]:
    task = reference.task
    method = method_for(task)
    link = task.link
    title = style.title(headline(task))
    if not task.has_a_choice(k1=link.max_rounds - 1):
        return {}  # no packet is ever pending, so no action counts
    if len(adapters) > MOST_POLICIES:
        warnings.warn(f"drawing only the first {MOST_POLICIES} policies", stacklevel=5)
    shown = list(adapters.items())[:MOST_POLICIES]
    shown = shown or [("conventional", PolicyAdapter(conventional_policy(task), task))]
    if not reference.lacks_best:
        name = (best := reference.best).kind.name
        if link.parts.mean.moves and best.kind != OPTIMUM:  # the figure is not its policy's
            name = "best for the shown SNR" if task.show_snr else "adaptive"
            shown = [each for each in shown if each[0] != name]
        shown.insert(0, (name, PolicyAdapter(best.policy, task)))

    has_states = method.evaluator is evaluate_memoryless
    maps = _state_maps(shown, task) if has_states else None
    if maps is None:
        samples = cache(lambda: [sample(*each, task) for each in shown])
        painters = {"policy": lambda: sampled.shares_by_counters(samples(), title)}
        if link.rates:
            amc = PolicyAdapter(amc_policy(task), task)
            painters["policy"] = lambda: rates.rates_by_report(
                [new_packets(*each) for each in shown], new_packets("amc", amc), title
            )
        if has_values(task):
            painters["regret"] = lambda: sampled.regret_by_counters(samples(), title)
        return painters

    first, *others = maps
    sliced = title + "\nafter a block of median SNR" * (first.states.channels > 1)
    painters = {"policy": lambda: policy.one_pending(first, others, sliced)}
    if link.max_rounds > 2:
        painters["policy-two-pending"] = lambda: policy.two_pending(first, others, sliced)
    return painters | {"regret": lambda: regret_map(others, title)}
