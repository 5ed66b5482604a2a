"""What both tracks do with their stored runs: order, group, and set them against a gap."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from harq_agents.recipes import AGENTS
from harq_train.benchmark.tasks import TASKS

Run = dict[str, Any]


def grouped(runs: Iterable[Run], key: Callable[[Run], Any]) -> dict[Any, list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return groups


def in_order(runs: Iterable[Run]) -> list[Run]:
    def place(run: Run) -> tuple[Any, ...]:
        agent = [*AGENTS, run["agent"]].index(run["agent"])
        return list(TASKS).index(run["task"]), agent, run["agent"], run["seed"]

    return sorted(runs, key=place)


def gap_closed(score: Mapping[str, Any], reference: Mapping[str, Any] | None) -> float | None:
    """Without references, as when their job failed, it is unknown."""
    if not reference:
        return None
    _, zero = zero_of_gap(reference)
    return (score["throughput"] - zero) / (reference["best"] - zero)


def zero_of_gap(reference: Mapping[str, Any]) -> tuple[str, float]:
    """Conventional HARQ. Where the rate is the only choice that is the optimum, so it is OLLA."""
    name = "olla" if reference.get("conventional_is_best") else "conventional"
    return name, reference[name]
