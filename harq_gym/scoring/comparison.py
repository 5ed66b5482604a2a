"""`compare`: policies beside conventional HARQ, the optimum and capacity."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from harq_gym import checks
from harq_gym.checks import InputError
from harq_gym.envs.unwrapping import Stack, stack_of
from harq_gym.exact.grid import Grid, checked_grid
from harq_gym.link.parameters import RATE_LIMITS
from harq_gym.scoring.best_rate import yardstick_at_best_rates
from harq_gym.scoring.entrant import Entrant
from harq_gym.scoring.evaluation import evaluate
from harq_gym.scoring.score import Score
from harq_gym.scoring.tables import Row, Shown, Table
from harq_gym.scoring.wording import headline
from harq_gym.scoring.yardstick import Yardstick, yardstick_of
from harq_gym.waits import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONVENTIONAL, OPTIMAL = "conventional", "optimal"
_FIGURES = ("throughput", "outage", "reward", "error", "exact", "interval", "steps")


def compare(
    policies: Mapping[str, Any],
    env: Any,
    grid: Grid | None = None,
    *,
    deterministic: bool = True,
    best_rate: bool = False,
) -> "Comparison":
    """Score each of `policies`, a dictionary by name, as `evaluate` does.

    An agent from a run folder keeps its own `actions` and `history`. All rows share the optimum of
    `env`.

    Args:
        best_rate: Give conventional HARQ and the optimum each its own best R. The policies keep
            that of `env`.
    """
    stack = stack_of(env)
    entrants = entrants_of(policies, stack, deterministic)
    with Progress("comparing"):
        return compared(entrants, stack, grid, best_rate, with_db_lost=not best_rate)


def entrants_of(policies: Any, stack: Stack, deterministic: bool) -> dict[str, Entrant]:
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise InputError(
            f"policies must be a dictionary by name, such as {{'mine': model}}, got {policies!r}"
        )
    entrants = {}
    for name, policy in policies.items():
        if name in (CONVENTIONAL, OPTIMAL):
            raise InputError(f"policies cannot hold the name {name!r}: that row is always added")
        with blaming(name):
            entrants[name] = entrant_for(policy, stack, deterministic)
    return entrants


def entrant_for(policy: Any, stack: Stack, deterministic: bool = True) -> Entrant:
    """On the stack's link, but with the `actions` and `history` that the policy was made for."""
    made_for, task = getattr(policy, "_made_for", {}), stack.task
    if made_for.get("env_id", task.env_id) == task.env_id:
        task = replace(
            task, **{key: made_for[key] for key in ("actions", "history") if key in made_for}
        )
    return Entrant(policy, stack.on(task), deterministic)


def compared(
    entrants: dict[str, Entrant], stack: Stack, grid: Grid | None, best_rate: bool,
    with_db_lost: bool,
) -> "Comparison":  # fmt: skip
    grid, scores = checked_grid(grid), {}
    find = yardstick_at_best_rates if checks.flag("best_rate", best_rate) else yardstick_of
    for name, each in entrants.items():
        with blaming(name):
            scores[name] = evaluate(each.policy, each.stack, grid, deterministic=each.deterministic)
    return Comparison(stack, find(stack.task), entrants, scores, with_db_lost, best_rate)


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
            is left out on a coded link that `solve` cannot plan.
    """

    def __init__(
        self,
        stack: Stack,
        yardstick: Yardstick,
        entrants: dict[str, Entrant],
        scores: dict[str, Score],
        with_db_lost: bool = False,
        best_rate: bool = False,
    ) -> None:
        self.task, self.yardstick, self.entrants = stack.task, yardstick, entrants
        self.best_rate = best_rate
        rate = stack.task.link.rate
        self.rows: list[Row] = [
            self._row(CONVENTIONAL, yardstick.conventional, yardstick.conventional_link.rate),
            *(self._row(name, score, rate) for name, score in scores.items()),
            *([] if yardstick.lacks_best else [self._best_row()]),
        ]
        if with_db_lost and yardstick.tells_db_lost:
            for row in self.rows:
                row["db_lost"] = yardstick.db_lost(row["reward"])

    def plot(self, kind: str = "policy") -> "Figure":
        """A matplotlib figure: "policy", "regret", or for K above 2 "policy-two-pending"."""
        return import_module("harq_gym.plots").draw_comparison(self, kind)

    def _row(self, name: str, score: Score, rate: float) -> Row:
        figures = {key: getattr(score, key) for key in _FIGURES}
        gap_closed = self.yardstick.gap_closed(score.reward)
        return {"policy": name, **figures, "gap_closed": gap_closed, "rate": rate}

    def _best_row(self) -> Row:
        best, top = self.yardstick.best, self.yardstick.top
        if isinstance(top, Score):
            row = self._row(OPTIMAL, top, 0) | {"predicted": best.throughput}
        else:
            exact = Score(
                best.throughput, best.outage, best.reward, best.error, None, None, self.task
            )
            row = self._row(OPTIMAL, exact, 0)
        return row | {
            "rate": self.yardstick.task.link.rate,
            "kind": best.kind.name,
            "upper_bound": best.upper_bound if best.kind.is_bracket else None,
        }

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
        return [*rates, "throughput", *rewards, "outage", "gap_closed"]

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
        if errors := [row["error"] for row in rows if row["exact"]]:
            subject = "The other scores are" if simulated else "Scores are"
            yield (
                f"{subject} exact (no sampling), "
                f"with discretisation errors up to {max(errors):.0e}."
            )
        if self.yardstick.lacks_best:
            yield f"There is no best policy here, and no gap to close: {self.yardstick.lacks_best}."
            return
        if (kind := self.yardstick.best.kind).note:
            yield kind.note
        if "predicted" in rows[-1] and len(rows) == len(self.rows):
            yield f"Its model predicts a throughput of {rows[-1]['predicted']:.4f}."
        if any(row["gap_closed"] is None for row in rows):
            yield (
                "Gap closed is undefined where conventional HARQ is within the solver's error of "
                "the best."
            )
        if any(entrant.has_short_episodes for entrant in self.entrants.values()):
            yield "Short episodes cost your policies packets; the two baselines have no time limit."
        if self.best_rate:
            yield "Conventional HARQ and the optimum each have their own best R."
            if any(row["rate"] == RATE_LIMITS[1] for row in rows):
                yield f"R stops at {RATE_LIMITS[1]:g}, the most that a link takes."
        if "db_lost" in rows[0]:
            seeing = " that sees the AMIs in full" * kind.is_bracket
            earned = "reward" if self.task.link.loss_penalty else "throughput"
            yield f"dB lost: how much less SNR the optimum{seeing} needs for that {earned}."
            if any(row["db_lost"] is None for row in rows):
                yield "It is undefined where the optimum hardly changes with the SNR."


def labelled(rows: Sequence[Row]) -> list[tuple[str, Row]]:
    """Each row under the name that people see: "optimal" goes by what it really is."""
    return [(row.get("kind") or row["policy"], row) for row in rows]
