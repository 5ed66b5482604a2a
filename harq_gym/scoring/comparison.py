"""`compare`: policies beside conventional HARQ, the optimum and capacity."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from harq_gym._runtime import InputError, Progress, checks
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter, adapter_for
from harq_gym.interop.unwrapping import USUAL_TIME_LIMIT, Stack, stack_of
from harq_gym.link.channel import Recorded
from harq_gym.link.rates import RATE_LIMITS
from harq_gym.mdp.grid import Grid, checked_grid
from harq_gym.mdp.policy_evaluation import CORRECTED, SIMULATED, SOLVED
from harq_gym.scoring import horizon
from harq_gym.scoring.best_rate import reference_at_best_rates
from harq_gym.scoring.estimate import Estimate
from harq_gym.scoring.evaluation import Sampling, estimate
from harq_gym.scoring.frontier import Point, frontiers
from harq_gym.scoring.reference import (
    CONVENTIONAL,
    OPTIMAL,
    PREDICTING_OLLA,
    SIZED_OLLA,
    Reference,
    baseline_names,
    reference_for,
    with_any_share,
)
from harq_gym.scoring.tables import ADAPTATION_COLUMNS, Row, Shown, Table
from harq_gym.scoring.wording import headline
from harq_gym.solvers.methods import lacks_solver
from harq_gym.solvers.solution import Solution
from harq_gym.solvers.solving import solve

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
) -> "Comparison":
    """Score policies as `evaluate` does, between conventional HARQ and the optimum of `env`.

    All rows are means over one horizon, which the table names. It is the episodes of `env` if any
    policy or baseline has a long memory, and otherwise the long run.

    Args:
        policies: A dictionary from names to anything that `evaluate` takes. An agent from a run
            folder keeps its own `actions` and `history`.
        env: An environment of this package, wrappers included, or a `Link`.
        grid: Solve and score on this grid, in place of the continuous link.
        deterministic: Passed to each policy's `predict`.
        best_rate: Give conventional HARQ and the optimum each its own best R. The policies keep
            that of `env`.
        steps: The blocks to count for each row that cannot be solved. By default a million, or
            200,000 on real bits and where a policy is stepped one lane at a time.
        seed: Of the channel on which those rows are counted.
        max_outage: Hold the optimum and both tuned OLLAs to this share of packets lost. The table
            names the rows that lose more. Gap closed stays what it is without a limit.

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
    stack = stack_for_scoring(env)
    adapters = adapters_of(policies, stack, deterministic)
    with Progress("comparing"):
        sampling = Sampling.checked(steps, seed)
        return compared(adapters, stack, sampling, grid, best_rate, not best_rate, max_outage)


def stack_for_scoring(env: Any) -> Stack:
    """Take `env` apart. Of a log keep the second half, since our rows are fitted to the first."""
    stack = stack_of(env)
    return stack.on(stack.task.on(stack.task.link.for_scoring()))


def added_rows(task: Task) -> list[str]:
    """The names of those that every comparison on this task has."""
    return [*baseline_names(task), OPTIMAL]


def adapters_of(policies: Any, stack: Stack, deterministic: bool) -> dict[str, PolicyAdapter]:
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise InputError(
            f"policies must be a dictionary by name, such as {{'mine': model}}, got {policies!r}"
        )
    adapters = {}
    for name, policy in policies.items():
        # Programs were free to use the name of sized OLLA before it had a row.
        if name in added_rows(stack.task) and name != SIZED_OLLA:
            raise InputError(f"policies cannot hold the name {name!r}: that row is always added")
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
    max_outage: float | None = None,
) -> "Comparison":
    score = partial(estimate, grid=checked_grid(grid), sampling=sampling)
    best_rate = checks.flag("best_rate", best_rate)
    within_limit = None
    if max_outage is not None:
        max_outage = checks.real("max_outage", max_outage, 0, 1)
        if best_rate:
            raise InputError("max_outage cannot go with best_rate: leave out one of the two")
        if not lacks_solver(stack.task):
            within_limit = solve(with_any_share(stack.task), max_outage=max_outage)

    scores = {}
    for name, adapter in adapters.items():
        with blaming(name):
            scores[name] = score(adapter)
    if best_rate:
        reference = reference_at_best_rates(with_any_share(stack.task))
    else:
        reference = reference_for(stack.task, sampling._replace(always=False))
    baselines = reference.baselines_in(stack, max_outage)
    if horizon.episode_lengths([*scores.values(), *baselines.values()]):
        scores = horizon.in_episodes(scores, adapters, score)
    limit = None if max_outage is None else OutageLimit(max_outage, within_limit)
    return Comparison(stack, reference, adapters, scores, with_db_lost, best_rate, baselines, limit)


class OutageLimit(NamedTuple):
    max_outage: float
    best: Solution | None  # within it, or None if the link has no solver


class _NotPickled(dict[str, PolicyAdapter]):
    """A table's figures must pickle even if a policy, such as a lambda, does not."""

    def __reduce__(self) -> Any:
        return dict, ()

    def __deepcopy__(self, memo: Any) -> "_NotPickled":
        return _NotPickled(self)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Among several policies, an error must say whose it is."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__


class Comparison(Shown):
    """What `compare` returns. It prints as a table.

    Attributes:
        rows: A plain dictionary for "conventional", for each policy, and for "optimal". The last
            is left out on a link that `solve` cannot plan. Under link adaptation "amc", "olla",
            "tuned olla" and, with time sharing, "sized olla" follow the first. On a channel with
            memory so does "olla + predictor": the last of those, with the planner's predictor.

    A pickle keeps the figures and leaves the policies out, so it cannot draw them.
    """

    # The pickles of earlier releases lack these.
    _conditions: Sequence[str] = ()
    _max_outage: float | None = None
    _time_limit: int | None = USUAL_TIME_LIMIT

    def __init__(
        self,
        stack: Stack,
        reference: Reference,
        adapters: dict[str, PolicyAdapter],
        scores: Mapping[str, Estimate],
        with_db_lost: bool = False,
        best_rate: bool = False,
        baselines: Mapping[str, Estimate] | None = None,
        limit: OutageLimit | None = None,
    ) -> None:
        self._max_outage = limit.max_outage if limit else None
        self._time_limit = stack.time_limit
        self.task, self.reference, self.best_rate = stack.task, reference, best_rate
        self.adapters: dict[str, PolicyAdapter] = _NotPickled(adapters)
        baselines = baselines or reference.baselines_in(stack)
        self.rows: list[Row] = [
            self._row(name, score, reference.conventional_link.rate)
            for name, score in baselines.items()
        ]
        for name, score in scores.items():
            self.rows.append(self._row(name, score, stack.task.link.rate))
            if name in added_rows(stack.task):  # as in `harq-gym evaluate conventional`
                self.rows[-1]["label"] = f"{name}, as a policy"
        if not reference.lacks_best:
            best = limit.best if limit and limit.best else reference.best
            self.rows.append(self._best_row(best, reference.earned_by(best, stack)))
        if with_db_lost and reference.tells_db_lost:
            for row in self.rows:
                row["db_lost"] = reference.db_lost(row["reward"])
        lengths = horizon.episode_lengths([*baselines.values(), *scores.values()])
        self._conditions = [*horizon.notes_on_horizon(lengths), *horizon.notes_on_wrappers(stack)]
        self._conditions += _notes_on_channel(stack.task)
        if reference.task.actions != stack.task.actions:
            self._conditions += ['The best policy may use any share, unlike actions="discrete".']

    @property
    def entrants(self) -> dict[str, PolicyAdapter]:
        """The earlier name of `adapters`."""
        return self.adapters

    @property
    def yardstick(self) -> Reference:
        """The earlier name of `reference`."""
        return self.reference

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
        on_no_curve = set(added_rows(self.task)) - {CONVENTIONAL}
        points = {
            name: Point(row["outage"], row["throughput"])
            for name, row in labelled(self.rows)
            if row["policy"] not in on_no_curve or "label" in row
        }
        curves = frontiers(stack, self.reference._sampling)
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
            row |= {"predicted": best.throughput} if best.kind.is_predicted else {}
        else:
            figures = best.throughput, best.outage, best.reward, best.error
            solved = Estimate(*figures, None, None, self.task, method=best.method, bler=best.bler)
            row = self._row(OPTIMAL, solved, 0) | {"delay": best.delay}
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
        link, best = self.task.link, self.rows[-1]
        named = labelled(self.rows)
        if best.get("upper_bound") is not None:
            earned = "reward" if link.loss_penalty else "throughput"
            named.append(("upper bound", {earned: best["upper_bound"]}))
        named.append(("ergodic capacity", {"throughput": link.ergodic_capacity}))
        keys = [*self.columns(), *["db_lost"] * ("db_lost" in best)]
        return Table.of(headline(self.task), keys, named, list(self.notes(self.rows)))

    def columns(self) -> list[str]:
        penalised = bool(self.task.link.loss_penalty)
        rates, rewards = ["rate"] * self.best_rate, ["reward"] * penalised
        gaps = ["gap_closed"] * (self.task.link.joint != "none")  # or conventional HARQ is the best
        return [*rates, "throughput", *rewards, *self.task.loss_figures, *gaps]

    def notes(self, rows: Sequence[Row]) -> Iterator[str]:
        """What a reader must know about these rows, which may be those of a whole sweep."""
        simulated = [row for row in rows if not row["exact"]]
        if len(rows) == len(self.rows):
            for name, row in labelled(simulated):
                low, high = row["interval"]
                yield (
                    f"{name} was simulated over {row['steps']:,} blocks: "
                    f"the 95% interval of its throughput is {low:.5f} to {high:.5f}."
                )
        elif simulated:
            names = ", ".join(dict(labelled(simulated)))
            error = max(row["error"] for row in simulated)
            yield f"Simulated, with 95% intervals of up to +/- {error:.1g}: {names}."
        if corrected := [row for row in rows if row["method"] == CORRECTED]:
            names = ", ".join(dict(labelled(corrected)))
            error = max(row["error"] for row in corrected)
            yield f"Solved and corrected by a sample, with errors up to {error:.0e}: {names}."
        if counted := [row for row in rows if row["method"] == SIMULATED and row["exact"]]:
            error = max(row["error"] for row in counted)
            yield f"The best known policy was counted by the solver, to +/- {error:.1g}."
        if errors := [row["error"] for row in rows if row["method"] == SOLVED]:
            subject = "The other scores are" if simulated or corrected or counted else "Scores are"
            yield (
                f"{subject} exact (no sampling), "
                f"with discretisation errors up to {max(errors):.0e}."
            )
        yield from self._conditions
        if "bler" in self.columns():
            yield ADAPTATION_COLUMNS
        if self._max_outage is not None:
            yield from _notes_on_limit(self._max_outage, rows)
        if self.task.link.joint in ("sc", "both") and self.task.link.modulation != "gaussian":
            yield "The capacity is that of one constellation. Two that are superposed can pass it."
        if self.reference.lacks_best:
            yield f"There is no best policy here, and no gap to close: {self.reference.lacks_best}."
            return
        if (kind := self.reference.best.kind).note:
            yield kind.note
        if "predicted" in rows[-1] and len(rows) == len(self.rows):
            yield f"Its model predicts a throughput of {rows[-1]['predicted']:.4f}."
        if "gap_closed" in self.columns() and any(row["gap_closed"] is None for row in rows):
            yield (
                "Gap closed is undefined where conventional HARQ is within the solver's error of "
                "the best."
            )
        if self.best_rate:
            yield "Conventional HARQ and the optimum each have their own best R."
            if any(row["rate"] == RATE_LIMITS[1] for row in rows):
                yield f"R stops at {RATE_LIMITS[1]:g}, the most that a link takes."
        if "db_lost" in rows[0]:
            seeing = " that sees the AMIs in full" * kind.is_bracket
            earned = "reward" if self.task.link.loss_penalty else "throughput"
            yield f"dB lost: how much less SNR the optimum{seeing} needs for that {earned}."
            if any(row["db_lost"] is None for row in rows):
                yield "It is undefined where the optimum hardly changes with the SNR, or jumps."


def _notes_on_channel(task: Task) -> Iterator[str]:
    if PREDICTING_OLLA in baseline_names(task):
        olla = "sized" if SIZED_OLLA in baseline_names(task) else "tuned"
        yield f"{PREDICTING_OLLA} is {olla} OLLA on a linear prediction from past reports."
    can_tell_need = task.feedback.shows_state or task.link.parts.channel.has_memory
    if SIZED_OLLA in baseline_names(task) and can_tell_need:
        yield (
            "An OLLA that sizes a retransmission for what its packet still lacks can earn more "
            "than these do. The manual quotes gains over that one."
        )
    if isinstance(task.link.parts.channel, Recorded):
        yield "Every row plays the second half of the log. Ours were fitted and tuned on the first."


def _notes_on_limit(max_outage: float, rows: Sequence[Row]) -> Iterator[str]:
    yield (
        f"The best policy and any tuned OLLA were held to an outage of {max_outage:g}. Gap closed "
        "runs to the best policy without that limit."
    )
    if beyond := [row for row in rows if row["outage"] > max_outage]:
        yield f"Over the limit: {', '.join(dict(labelled(beyond)))}."


def labelled(rows: Sequence[Row]) -> list[tuple[str, Row]]:
    """Each row under the name that people see: "optimal" goes by what it really is."""
    return [(row.get("kind") or row.get("label") or row["policy"], row) for row in rows]
