"""What both tracks do with their stored runs: order, group, and set them against a gap."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from harq_agents.recipes import AGENTS
from harq_train.benchmark._compat import was_privileged
from harq_train.benchmark.tasks import TASKS

Run = dict[str, Any]
#: Each task is scored by one of these, which its `figure` names. Rows hold None for the other.
FIGURES = ("throughput", "energy_db")


def grouped(runs: Iterable[Run], key: Callable[[Run], Any]) -> dict[Any, list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return groups


def caveats_of(runs: Iterable[Run]) -> str | None:
    return "; ".join(dict.fromkeys(filter(None, map(caveat_of, runs)))) or None


def in_order(runs: Iterable[Run]) -> list[Run]:
    def place(run: Run) -> tuple[Any, ...]:
        agent = [*AGENTS, run["agent"]].index(run["agent"])
        return list(TASKS).index(run["task"]), agent, run["agent"], run["seed"]

    return sorted(runs, key=place)


def gap_closed(score: Mapping[str, Any], reference: Mapping[str, Any] | None) -> float | None:
    """It is None for a score that is over the task's limit on loss, or that has no references."""
    if not reference or is_over_limit(score, reference["task"]):
        return None
    return _share_of_gap(score, reference)


def credit(score: Mapping[str, Any], reference: Mapping[str, Any]) -> float:
    """What a score counts for in a mean over seeds: its gap closed, or over the limit at most 0."""
    share = _share_of_gap(score, reference)
    return min(share, 0.0) if is_over_limit(score, reference["task"]) else share


def error_of_gap(score: Mapping[str, Any], reference: Mapping[str, Any]) -> float:
    """Half the width of the 95% interval of one score's gap closed.

    With g = (score - zero) / (best - zero), the three figures move g in the proportions
    1 : g : 1 - g. They are measured apart, so their errors add as squares.
    """
    zero_name, zero = zero_of_gap(reference)
    best_error = reference.get("best_error", 0.0)
    # Where a reference gives the error of one end only, that stands for both.
    zero_error = reference.get(f"{zero_name}_error", best_error)
    share = _share_of_gap(score, reference)
    error = math.hypot(score["error"], share * best_error, (1 - share) * zero_error)
    return float(error / abs(reference["best"] - zero))


def is_over_limit(score: Mapping[str, Any], task: str) -> bool:
    limit = TASKS[task].max_outage
    return limit is not None and score["outage"] > limit


def _share_of_gap(score: Mapping[str, Any], reference: Mapping[str, Any]) -> float:
    _, zero = zero_of_gap(reference)
    figure = TASKS[reference["task"]].figure
    return float((score[figure] - zero) / (reference["best"] - zero))


def simple_policies(task: str, reference: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the figures of the task's policies that learn nothing, by name."""
    scores = reference["simple_policies"]
    known = {"task": task, **reference}
    return {name: each | {"gap_closed": gap_closed(each, known)} for name, each in scores.items()}


def caveat_of(run: Run) -> str | None:
    """Return what a reader must know before quoting this run under its agent's name."""
    agent = run["agent"].split()[0]
    caveats = []
    if agent == "td3" and run["recipe"].get("actor_search"):
        caveats.append("its actor also follows a random search, which TD3 as published lacks")
    if was_privileged(run, agent):
        caveats.append("it is privileged, as its rewards were shifted by the true mean SNR")
    return "; ".join(caveats) or None


def zero_of_gap(reference: Mapping[str, Any]) -> tuple[str, float]:
    """Conventional HARQ. Where the rate is the only choice that is the optimum, so it is OLLA."""
    name = "olla" if reference.get("conventional_is_best") else "conventional"
    return name, reference[name]
