"""`sweep`: a comparison at each of several SNRs."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

from harq_gym._runtime import InputError, Progress
from harq_gym.interop.adapter import PolicyAdapter, adapter_for
from harq_gym.interop.problems import (
    is_problem,
    limited,
    refuse_for_problems,
    refuse_max_cost,
    wrapping_of,
)
from harq_gym.interop.unwrapping import Stack
from harq_gym.mdp.grid import Grid
from harq_gym.scoring.comparison import (
    Comparison,
    adapters_of,
    compared,
    stack_for_scoring,
)
from harq_gym.scoring.evaluation import Sampling
from harq_gym.scoring.general.sweeping import swept
from harq_gym.scoring.notes import labelled
from harq_gym.scoring.tables import Row, Shown, Table
from harq_gym.scoring.wording import headline
from harq_gym.solvers.baselines import baseline_names
from harq_gym.solvers.ideal_link import IdealLinkPolicy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 1000


def sweep(
    policies: Mapping[str, Any],
    env: Any,
    snr_db: Iterable[float] = range(0, 31, 2),
    grid: Grid | None = None,
    *,
    deterministic: bool = True,
    best_rate: bool = False,
    steps: int | None = None,
    seed: int = 0,
    max_outage: float | None = None,
    max_cost: float | None = None,
    baselines: Iterable[str] | None = None,
) -> Any:
    """`compare` at each of several mean SNRs.

    The policies stay as they are. The optimum is found afresh, and so is an `ideal_link_policy`.

    Args:
        policies: A dictionary from names to anything that `evaluate` takes. An agent from a run
            folder keeps its own `actions` and `history`.
        env: An environment of this package, wrappers included, a `Link`, or a `Problem` whose
            class takes `snr_db`.
        snr_db: The mean SNRs.
        grid: Solve and score on this grid, in place of the continuous link.
        deterministic: Passed to each policy's `predict`.
        best_rate: Give conventional HARQ and the optimum each its own best R. The policies keep
            that of `env`.
        steps: As for `compare`.
        seed: As for `compare`.
        max_outage: As for `compare`.
        max_cost: As for `compare`.
        baselines: As for `compare`.

    Returns:
        A table like that of `compare`, whose `rows` also hold `snr_db` and `ergodic_capacity`.

    Example:
        >>> curves = harq_gym.sweep({}, harq_gym.Link(max_rounds=2), snr_db=[10, 16])
        >>> [round(row["throughput"], 2) for row in curves.rows if row["policy"] == "optimal"]
        [1.97, 3.41]
    """
    values = _checked_snrs(snr_db)
    sampling = Sampling.checked(steps, seed)
    if is_problem(env):
        refuse_for_problems(best_rate=best_rate)
        wrapping = wrapping_of(env)
        wrapping = replace(wrapping, task=limited(wrapping.task, grid, max_outage, max_cost))
        return swept(policies, wrapping, values, deterministic, sampling, baselines)
    refuse_max_cost(max_cost)
    stack = stack_for_scoring(env, max_outage)
    names = baseline_names(stack.task, baselines)
    points = [stack.on(stack.task.with_link(snr_db=value)) for value in values]  # all checked first
    comparisons = []
    with Progress("sweeping", len(points)) as progress:
        for at in progress.each(points):
            adapters = _adapters_at(policies, at, deterministic)
            comparisons.append(compared(adapters, at, sampling, grid, best_rate, baselines=names))
    return Sweep(comparisons)


def _checked_snrs(snr_db: Any) -> list[float]:
    if isinstance(snr_db, Real):
        snr_db = [snr_db]
    try:
        values = [value for value, _ in zip(snr_db, range(_MOST_POINTS + 1), strict=False)]
    except TypeError:
        values = []
    if isinstance(snr_db, str) or not 0 < len(values) <= _MOST_POINTS:
        raise InputError(f"snr_db must hold 1 to {_MOST_POINTS} numbers, got {snr_db!r}")
    return values


def _adapters_at(policies: Any, stack: Stack, deterministic: bool) -> dict[str, PolicyAdapter]:
    adapters = adapters_of(policies, stack, deterministic)
    for name, adapter in adapters.items():
        if isinstance(adapter.policy, IdealLinkPolicy):
            adapters[name] = adapter_for(IdealLinkPolicy(adapter.task), stack, deterministic)
    return adapters


class Sweep(Shown):
    """What `sweep` returns. It prints as a table.

    Attributes:
        rows: Those of each comparison, with `snr_db` and the `ergodic_capacity` there.
    """

    def __init__(self, comparisons: list[Comparison]) -> None:
        self.first = comparisons[0]
        self.rows: list[Row] = [row for each in comparisons for row in each._rows_with_link()]

    def _rows_with_link(self) -> list[Row]:
        return self.rows

    def plot(self, kind: str = "throughput") -> "Figure":
        """A matplotlib figure of "throughput" or "outage" against the SNR."""
        from harq_gym.plots import draw_sweep  # here, since it loads matplotlib

        return draw_sweep(self.rows, kind, self.title, self.first.best_rate)

    @property
    def title(self) -> str:
        return headline(self.first.task, with_snr=False, with_rate=not self.first.best_rate)

    def table(self) -> Table:
        named = []
        for name, row in labelled(self.rows):
            named.append((name, row))
            if "kind" in row:  # the last at its SNR
                if row.get("upper_bound") is not None and not self.first.task.link.loss_penalty:
                    bound = {"snr_db": row["snr_db"], "throughput": row["upper_bound"]}
                    named.append(("upper bound", bound))
                capacity = {"snr_db": row["snr_db"], "throughput": row["ergodic_capacity"]}
                named.append(("ergodic capacity", capacity))
        notes = list(self.first.notes(self.rows))
        return Table.of(self.title, ["snr_db", *self.first.columns()], named, notes)
