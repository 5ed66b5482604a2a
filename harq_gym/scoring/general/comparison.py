"""What `compare` returns for a problem."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from harq_gym._runtime import InputError, Record, checks
from harq_gym.interop.problems import ProblemWrapping, wrapping_of
from harq_gym.interop.steps.adapt import Adapted
from harq_gym.mdp.policy_evaluation import SOLVED
from harq_gym.scoring.evaluation import Sampling
from harq_gym.scoring.general.estimating import ProblemEstimate, adapted, estimated
from harq_gym.scoring.general.reference import CONSTANT, reference_for
from harq_gym.scoring.naming import blaming, check_names
from harq_gym.scoring.reference import OPTIMAL
from harq_gym.scoring.tables import Row, Shown, Table
from harq_gym.scoring.wording import percent
from harq_gym.solvers.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ProblemComparison(Shown):
    """Policies on a problem, between its best constant action and its best policy.

    Attributes:
        rows: A plain dictionary for "constant", for each policy, and for "optimal".

    A pickle keeps the figures and leaves the policies out, so it cannot draw them.
    """

    def __init__(
        self, policies: Mapping[str, Any], wrapping: ProblemWrapping, deterministic: bool,
        sampling: Sampling,
    ) -> None:  # fmt: skip
        check_names(policies, reserved=(CONSTANT, OPTIMAL))
        self._definition = wrapping.task
        self._actors: dict[str, Adapted] | None = {}
        scores = {}
        for name, policy in policies.items():
            with blaming(name):
                self._actors[name] = adapted(policy, wrapping, deterministic)
                scores[name] = estimated(self._actors[name], sampling)

        reference = reference_for(self._definition)
        best = reference.best
        self.rows: list[Row] = [self._solved_row(*each) for each in reference.baselines.items()]
        self.rows += [self._row(name, score) for name, score in scores.items()]
        bound = best.upper_bound if best.kind.is_bracket else None
        about_best = {"kind": best.kind.name, "upper_bound": bound, "error": best.error}
        self.rows.append(self._solved_row(OPTIMAL, best) | about_best)
        self._figures = list(best.figures.values)
        self._note_on_best = best.kind.note

    def _solved_row(self, name: str, solution: Solution) -> Row:
        row = self._row(name, ProblemEstimate(solution.figures, self._definition))
        return row | {"method": solution.method, "exact": solution.method == SOLVED}

    def _row(self, name: str, score: ProblemEstimate) -> Row:
        how = ("error", "cost_error", "exact", "method", "interval", "steps", "episode_length")
        return {
            "policy": name,
            **score.figures.values,
            "gap_closed": reference_for(self._definition).gap_closed(score),
            "keeps_limit": score.keeps_limit,
            **{key: getattr(score, key) for key in how},
        }

    def plot(self, kind: str = "policy") -> "Figure":
        """Return a matplotlib figure of each policy's actions, in the states that it visits."""
        # Here, since they load matplotlib.
        from harq_gym.plots.behaviour import draw_behaviours
        from harq_gym.scoring.general.behaviour import behaviours_of

        checks.choice("kind", kind, ("policy",))
        if self._actors is None:
            raise InputError("a pickled table keeps no policies, so compare again to draw them")
        best = reference_for(self._definition).best
        ours = adapted(best.policy, wrapping_of(self._definition), deterministic=True)
        behaviours = behaviours_of({best.kind.name: ours, **self._actors})
        return draw_behaviours(behaviours, self._title())

    def table(self) -> Table:
        lines: list[list[Any]] = [
            [
                row.get("kind", row["policy"]),
                *(f"{row[name]:z#.5g}" for name in self._figures),
                percent(row["gap_closed"]) if row["keeps_limit"] else "over the limit",
            ]
            for row in self.rows
        ]
        if (bound := self.rows[-1]["upper_bound"]) is not None:
            lines.append(["upper bound", f"{bound:z#.5g}", *[""] * len(self._figures)])
        headers = ["policy", *self._figures, "gap closed"]
        return Table(self._title(), headers, lines, list(self._notes()))

    def _title(self) -> str:
        limit = self._definition.max_cost
        return f"{self._definition}" + ("" if limit is None else f", mean cost at most {limit:g}")

    def _notes(self) -> Iterator[str]:
        best = self.rows[-1]
        solved = [row["error"] for row in self.rows if row["exact"]]
        yield "Figures are long-run means."
        if solved:
            yield f"The solved rewards are good to {max(solved):.1g}."
        for row in self.rows:
            if not row["exact"]:
                steps = f" over {row['steps']:,} steps" if row["steps"] else ""
                yield (
                    f"{row['policy']} is simulated{steps}: with 95% confidence, its reward is good "
                    f"to {row['error']:.1g} and its cost to {row['cost_error']:.1g}."
                )
        if self._note_on_best:
            yield self._note_on_best
        if self.rows[0]["policy"] != CONSTANT:
            yield "No constant action keeps the limit, so there is no gap to close."
            return
        mixes = " It may draw one of two at random." * (self._definition.max_cost is not None)
        yield f"Gap closed runs from the best constant action to the row '{best['kind']}'.{mixes}"

    def _rows_with_link(self) -> list[Row]:
        return self.rows

    def _csv_columns(self) -> Sequence[str]:
        how = "error", "cost_error", "exact", "upper_bound", "method", "steps", "episode_length"
        return "policy", "kind", *self._figures, "gap_closed", "keeps_limit", *how

    def _record(self) -> Record:
        return vars(self) | {"_actors": None}
