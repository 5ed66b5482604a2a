"""Choosing the pictures that suit a comparison's task and policies."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache

from matplotlib.figure import Figure

from harq_gym import checks
from harq_gym.baselines.fixed import conventional_policy
from harq_gym.baselines.solution import OPTIMUM
from harq_gym.checks import InputError
from harq_gym.plots import policy, sampled, style
from harq_gym.plots.regret import regret_map
from harq_gym.plots.state_maps import StateMap, states_of
from harq_gym.scoring.comparison import CONVENTIONAL, Comparison
from harq_gym.scoring.entrant import Entrant
from harq_gym.scoring.probing import Nature, nature_of, own_randomness
from harq_gym.scoring.wording import headline
from harq_gym.waits import Progress

MOST_POLICIES = len(style.COLOURS)
_KINDS = ("policy", "policy-two-pending", "regret")


def draw_comparison(comparison: Comparison, kind: str) -> Figure:
    checks.choice("kind", kind, _KINDS)
    with style.styled(), own_randomness(0), Progress("drawing"):
        painters = _painters(comparison, comparison.entrants)
        if kind not in painters:
            offer = " and ".join(map(repr, painters)) or "none, since K=1 leaves no choice"
            raise InputError(f"kind={kind!r} does not suit this comparison, which has {offer}")
        return painters[kind]()


def comparison_figures(
    comparison: Comparison, entrants: Mapping[str, Entrant]
) -> Iterator[tuple[str, Figure]]:
    """Every kind that suits the comparison, of these entrants under these names."""
    with style.styled(), own_randomness(0):
        figures = [(kind, paint()) for kind, paint in _painters(comparison, entrants).items()]
    yield from figures


def _painters(
    comparison: Comparison, entrants: Mapping[str, Entrant]
) -> dict[str, Callable[[], Figure]]:
    task = comparison.task
    parts, title = task.link.parts, style.title(headline(task))
    if comparison.best_rate:
        raise InputError("pictures show one link, so compare without best_rate to draw them")
    if task.link.max_rounds == 1:
        return {}  # no packet is ever pending, so no action counts
    if len(entrants) > MOST_POLICIES:
        warnings.warn(f"drawing only the first {MOST_POLICIES} policies", stacklevel=4)
    shown = list(entrants.items())[:MOST_POLICIES]
    shown = shown or [(CONVENTIONAL, Entrant(conventional_policy(task), task))]
    if not comparison.yardstick.lacks_best:
        name = (best := comparison.yardstick.best).kind.name
        if parts.mean.moves and best.kind != OPTIMUM:  # the figure is not its policy's
            name = "best for the shown SNR" if task.show_snr else "adaptive"
            shown = [each for each in shown if each[0] != name]
        shown.insert(0, (name, Entrant(best.policy, task)))

    has_states = task.feedback.shows_amis and parts.decoder.is_solvable and not parts.mean.moves
    if not has_states or any(nature_of(each) is not Nature.MEMORYLESS for _, each in shown):
        samples = cache(lambda: [sampled.Sample.of(*each, task) for each in shown])
        painters = {"policy": lambda: sampled.shares_by_counters(samples(), title)}
        if parts.decoder.is_solvable:
            painters["regret"] = lambda: sampled.regret_by_counters(samples(), title)
        return painters

    states = states_of(task)
    first, *others = (StateMap.of(*each, task, states) for each in shown)
    sliced = title + "\nafter a block of median SNR" * parts.channel.has_memory
    painters = {"policy": lambda: policy.one_pending(first, others, sliced)}
    if task.link.max_rounds > 2:
        painters["policy-two-pending"] = lambda: policy.two_pending(first, others, sliced)
    return painters | {"regret": lambda: regret_map(others, title)}
