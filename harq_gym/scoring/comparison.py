"""`compare`: policies beside conventional HARQ, the optimum and capacity."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from harq_gym._runtime import InputError, Progress, checks
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter, adapter_for
from harq_gym.interop.problems import (
    is_problem,
    limited,
    refuse_for_problems,
    refuse_max_cost,
    wrapping_of,
)
from harq_gym.interop.unwrapping import Stack, stack_of
from harq_gym.mdp.grid import Grid, checked_grid
from harq_gym.mdp.policy_evaluation import SIMULATED
from harq_gym.scoring import horizon, notes
from harq_gym.scoring.best_rate import reference_at_best_rates
from harq_gym.scoring.estimate import Estimate
from harq_gym.scoring.evaluation import Sampling, estimate
from harq_gym.scoring.frontier import Point, frontiers
from harq_gym.scoring.general.comparison import ProblemComparison
from harq_gym.scoring.naming import blaming, check_names
from harq_gym.scoring.notes import labelled
from harq_gym.scoring.reference import OPTIMAL, Reference, reference_for, with_any_share
from harq_gym.scoring.tables import ADAPTATION_COLUMNS, Row, Shown, Table
from harq_gym.scoring.wording import headline
from harq_gym.solvers.baselines import CONSTANT, CONVENTIONAL, baseline_names
from harq_gym.solvers.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = ("policy", "policy-two-pending", "regret", "frontier")
_FIGURES = (
    "throughput",
    "outage",
    "reward",
    "error",
    "exact",
    "method",
    "interval",
    "steps",
    "bler",
    "episode_length",
    "delay",
    "outage_interval",
)


def compare(
    policies: Mapping[str, Any],
    env: Any,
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
    """Score policies as `evaluate` does, between conventional HARQ and the optimum of `env`.

    All rows are means over one horizon, which the table names. It is the episodes of `env` if any
    policy or baseline has a long memory, and otherwise the long run.

    Args:
        policies: A dictionary from names to anything that `evaluate` takes. An agent from a run
            folder keeps its own `actions` and `history`.
        env: An environment of this package, wrappers included, a `Link` or a `Problem`. A
            problem's table starts from its best constant action.
        grid: Solve and score on this grid, in place of the continuous link.
        deterministic: Passed to each policy's `predict`.
        best_rate: Give conventional HARQ and the optimum each its own best R. The policies keep
            that of `env`.
        steps: The blocks to count for each row that cannot be solved. By default a million, or
            200,000 on real bits and where a policy is stepped one lane at a time.
        seed: Of the channel on which those rows are counted.
        max_outage: The largest share of packets that may be lost: by default the limit of `env`, if
            it has one. Both ends of gap closed and the tuned baselines keep it. A row that loses
            more gets no gap closed.
        max_cost: The same for the mean cost of a problem.
        baselines: With `rates` or on a problem, the names of those to show beside conventional
            HARQ: by default all. Each tuned one takes some seconds. A planner is held only
            against those shown.

    Returns:
        A table that prints, with a dictionary for each policy in `rows`, a spreadsheet from
        `to_csv` and pictures from `plot`.

    Example:
        >>> link = harq_gym.Link(max_rounds=2)
        >>> table = harq_gym.compare({"half": harq_gym.fixed_policy(link, "ts", 0.5)}, link)
        >>> for row in table.rows:
        ...     print(f"{row['policy']}: {row['gap_closed']:.0%}")
        conventional: 0%
        half: -24%
        optimal: 100%
    """
    if is_problem(env):
        refuse_for_problems(best_rate=best_rate)
        wrapping = wrapping_of(env)
        wrapping = replace(wrapping, task=limited(wrapping.task, grid, max_outage, max_cost))
        with Progress("comparing"):
            return ProblemComparison(
                policies, wrapping, deterministic, Sampling.checked(steps, seed), baselines
            )
    refuse_max_cost(max_cost)
    stack = stack_for_scoring(env, max_outage)
    names = baseline_names(stack.task, baselines)
    adapters = adapters_of(policies, stack, deterministic)
    with Progress("comparing"):
        sampling = Sampling.checked(steps, seed)
        return compared(adapters, stack, sampling, grid, best_rate, not best_rate, names)


def stack_for_scoring(env: Any, max_outage: float | None) -> Stack:
    """Take `env` apart. Of a log keep the second half, since our rows are fitted to the first."""
    stack = stack_of(env)
    task = stack.task.limited_to(max_outage)
    return stack.on(task.on(task.link.for_scoring()))


def added_rows(task: Task) -> list[str]:
    """The names of those that a comparison on this task has by default."""
    return [*baseline_names(task), OPTIMAL]


def adapters_of(policies: Any, stack: Stack, deterministic: bool) -> dict[str, PolicyAdapter]:
    check_names(policies, reserved=(CONVENTIONAL, OPTIMAL))
    adapters = {}
    for name, policy in policies.items():
        with blaming(name):
            adapters[name] = adapter_for(policy, stack, deterministic)
    return adapters


def compared(
    adapters: dict[str, PolicyAdapter],
    stack: Stack,
    sampling: Sampling,
    grid: Grid | None = None,
    best_rate: bool = False,
    with_db_lost: bool = False,
    baselines: tuple[str, ...] | None = None,
) -> "Comparison":
    score = partial(estimate, grid=checked_grid(grid), sampling=sampling)
    best_rate = checks.flag("best_rate", best_rate)
    if best_rate and stack.task.max_outage is not None:
        raise InputError("max_outage cannot go with best_rate: leave out one of the two")

    scores = {}
    for name, adapter in adapters.items():
        with blaming(name):
            scores[name] = score(adapter)
    if best_rate:
        reference = reference_at_best_rates(with_any_share(stack.task))
    else:
        reference = reference_for(stack.task, sampling._replace(always=False), baselines)
    of_baselines = reference.baselines_in(stack)
    if horizon.episode_lengths([*scores.values(), *of_baselines.values()]):
        scores = horizon.in_episodes(scores, adapters, score)
    return Comparison(stack, reference, adapters, scores, of_baselines, with_db_lost, best_rate)


class _NotPickled(dict[str, PolicyAdapter]):
    """A table's figures must pickle even if a policy, such as a lambda, does not."""

    def __reduce__(self) -> Any:
        return dict, ()

    def __deepcopy__(self, memo: Any) -> "_NotPickled":
        return _NotPickled(self)


class Comparison(Shown):
    """What `compare` returns. It prints as a table.

    Attributes:
        rows: A plain dictionary for "conventional", for each policy, and for "optimal". The last
            is left out on a link that `solve` cannot plan. Under link adaptation these follow the
            first: "amc", "olla", "tuned olla", with time sharing "sized olla", on a channel with
            memory "olla + predictor", with time sharing "need-sized olla", and "constant".

    A pickle keeps the figures and leaves the policies out, so it cannot draw them.
    """

    def __init__(
        self,
        stack: Stack,
        reference: Reference,
        adapters: dict[str, PolicyAdapter],
        scores: Mapping[str, Estimate],
        baselines: Mapping[str, Estimate],
        with_db_lost: bool,
        best_rate: bool,
    ) -> None:
        self.task = stack.task
        self.reference = reference
        self.best_rate = best_rate
        self.adapters: dict[str, PolicyAdapter] = _NotPickled(adapters)
        self._time_limit = stack.time_limit
        self._lacks_best = reference.lacks_best
        self.rows: list[Row] = [
            self._row(name, score, reference.conventional_link.rate)
            for name, score in baselines.items()
        ]
        for name, score in scores.items():
            self.rows.append(self._row(name, score, stack.task.link.rate))
            if name in (*baselines, OPTIMAL):  # as in `harq-gym evaluate conventional`
                self.rows[-1]["label"] = f"{name}, as a policy"
        for row in self.rows[1:]:
            if not reference.keeps_limit(row["outage"]):
                row["gap_closed"] = None
        if not reference.lacks_best:
            best = reference.best
            self.rows.append(self._best_row(best, reference.earned_by(best, stack)))
        if with_db_lost and reference.tells_db_lost:
            for row in self.rows:
                row["db_lost"] = reference.db_lost(row["reward"])
        lengths = horizon.episode_lengths([*baselines.values(), *scores.values()])
        self._conditions = [*horizon.notes_on_horizon(lengths), *horizon.notes_on_wrappers(stack)]
        self._conditions += notes.on_baselines(stack.task, list(baselines))
        if reference.task.actions != stack.task.actions:
            self._conditions += ['The best policy may use any share, unlike actions="discrete".']

    def plot(self, kind: str = "policy") -> "Figure":
        """Return a matplotlib figure, whose `savefig` writes PNG, PDF or SVG.

        Args:
            kind: "policy", "regret", for K above 2 "policy-two-pending", or "frontier". The last
                shows throughput against packet loss. It solves the link and tunes OLLA anew for
                each loss, which takes about five minutes, and longer on real bits.
        """
        kind = checks.choice("kind", kind, _PICTURES)
        if kind == "frontier":
            return self._frontier()
        if {row["policy"] for row in self.rows} - {*self.adapters, *added_rows(self.task)}:
            raise InputError("a pickled table keeps no policies, so compare again to draw them")
        figures = self.figures(self.adapters, kind)
        if kind not in figures:
            offer = " and ".join(map(repr, figures)) or "none, since K=1 leaves no choice"
            raise InputError(f"kind={kind!r} does not suit this comparison, which has {offer}")
        return figures[kind]

    def _frontier(self) -> "Figure":
        from harq_gym.plots import draw_frontiers  # here, since it loads matplotlib

        if self.best_rate:
            raise InputError("pictures show one link, so compare without best_rate to draw them")
        stack = Stack(self.reference.task, self._time_limit, self._time_limit)
        on_no_curve = set(added_rows(self.task)) - {CONVENTIONAL, CONSTANT}
        points = {
            name: Point(row["outage"], row["throughput"])
            for name, row in labelled(self.rows)
            if row["policy"] not in on_no_curve or "label" in row
        }
        curves = frontiers(stack, self.reference._sampling, self.reference.baselines)
        return draw_frontiers(curves, points, headline(self.task))

    def figures(self, adapters: Mapping[str, PolicyAdapter], only: str | None = None) -> Any:
        """Each kind that suits this comparison, of these policies under these names."""
        from harq_gym.scoring.pictures import draw  # here, since it loads matplotlib

        if self.best_rate:
            raise InputError("pictures show one link, so compare without best_rate to draw them")
        return draw(self.reference, adapters, only)

    def _row(self, name: str, score: Estimate, rate: float) -> Row:
        figures = {key: getattr(score, key) for key in _FIGURES}
        gap_closed = self.reference.gap_closed(score.reward)
        return {"policy": name, **figures, "gap_closed": gap_closed, "rate": rate}

    def _best_row(self, best: Solution, top: Solution | Estimate) -> Row:
        if isinstance(top, Estimate):
            row = self._row(OPTIMAL, top, 0)
            if best.kind.is_predicted and best.method != SIMULATED:
                row["predicted"] = best.throughput
        else:
            figures = best.throughput, best.outage, best.reward, best.error
            solved = Estimate(*figures, None, None, self.task, method=best.method, bler=best.bler)
            row = self._row(OPTIMAL, solved, 0) | {"delay": best.delay}
            row["outage_interval"] = best.outage_interval
        return row | {
            "rate": self.reference.task.link.rate,
            "kind": best.kind.name,
            "upper_bound": best.upper_bound if best.kind.is_bracket else None,
        }

    def _rows_with_link(self) -> list[Row]:
        link = self.task.link
        return [
            {"snr_db": link.snr_db, **row, "ergodic_capacity": link.ergodic_capacity}
            for row in self.rows
        ]

    def table(self) -> Table:
        link = self.task.link
        best = self.rows[-1]
        named = labelled(self.rows)
        if best.get("upper_bound") is not None:
            earned = "reward" if link.loss_penalty else "throughput"
            named.append(("upper bound", {earned: best["upper_bound"]}))
        named.append(("ergodic capacity", {"throughput": link.ergodic_capacity}))
        keys = [*self.columns(), *["db_lost"] * ("db_lost" in best)]
        return Table.of(headline(self.task), keys, named, list(self.notes(self.rows)))

    def columns(self) -> list[str]:
        penalised = bool(self.task.link.loss_penalty)
        rates = ["rate"] * self.best_rate
        rewards = ["reward"] * penalised
        gaps = ["gap_closed"] * (self.task.link.joint != "none")  # or conventional HARQ is the best
        return [*rates, "throughput", *rewards, *self.task.loss_figures, *gaps]

    def notes(self, rows: Sequence[Row]) -> Iterator[str]:
        """What a reader must know about these rows, which may be those of a whole sweep."""
        is_one_table = len(rows) == len(self.rows)
        yield from notes.on_methods(rows, is_one_table)
        yield from self._conditions
        if "bler" in self.columns():
            yield ADAPTATION_COLUMNS
        yield from notes.on_limit(self.task, rows)
        yield from notes.on_capacity(self.task)
        if self._lacks_best:
            yield f"There is no best policy here, and no gap to close: {self._lacks_best}."
            return
        yield from notes.on_best(self.reference.task, rows, is_one_table)
        if "gap_closed" in self.columns():
            yield from notes.on_gap_closed(self.task, rows)
        if self.best_rate:
            yield from notes.on_best_rates(rows)
        if "db_lost" in rows[0]:
            yield from notes.on_db_lost(self.reference.task, rows)
