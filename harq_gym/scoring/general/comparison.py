"""What `compare` returns for a problem."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from harq_gym._runtime import InputError, Record
from harq_gym.interop.problems import ProblemWrapping, adapted
from harq_gym.interop.steps.adapt import Adapted
from harq_gym.mdp.policy_evaluation import SOLVED
from harq_gym.protocol.definition import Definition
from harq_gym.scoring.evaluation import Sampling
from harq_gym.scoring.general.estimating import ProblemEstimate, estimated
from harq_gym.scoring.general.reference import reference_for
from harq_gym.scoring.naming import blaming, check_names
from harq_gym.scoring.reference import OPTIMAL
from harq_gym.scoring.tables import Row, Shown, Table
from harq_gym.scoring.wording import figure_in_words, header_of, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FROM_OPTIMUM = "db_from_optimum"
_HOW = ("error", "cost_error", "exact", "method", "interval", "steps", "episode_length")


class ProblemComparison(Shown):
    """Policies on a problem, between its baselines and its best policy.

    Attributes:
        rows: A plain dictionary for each baseline, for each policy, and for "optimal".

    A pickle keeps the figures and leaves the policies out, so it cannot draw them.
    """

    def __init__(
        self, policies: Mapping[str, Any], wrapping: ProblemWrapping, deterministic: bool,
        sampling: Sampling, baselines: Any = None,
    ) -> None:  # fmt: skip
        self._definition = wrapping.task
        reference = reference_for(self._definition)
        check_names(policies, reserved=(*reference.baselines, OPTIMAL))
        names = _chosen(baselines, list(reference.baselines), reference.zero)
        self._actors: dict[str, Adapted] | None = {}
        scores = {}
        for name, policy in policies.items():
            with blaming(name):
                self._actors[name] = adapted(policy, wrapping, deterministic)
                scores[name] = estimated(self._actors[name], sampling)

        best = reference.best
        of_baselines = {name: reference.figures_of(name) for name in names}
        self.rows: list[Row] = [
            self._row(name, ProblemEstimate(figures, self._definition))
            for name, figures in of_baselines.items()
            if figures
        ]
        self.rows += [self._row(name, score) for name, score in scores.items()]
        self.rows.append(self._row(OPTIMAL, ProblemEstimate(best.figures, self._definition)))
        self.rows[-1] |= {
            "kind": best.kind.name,
            "upper_bound": best.upper_bound if best.kind.is_bracket else None,
            "error": best.error,
            "method": best.method,
            "exact": best.method == SOLVED,
        }
        if _FROM_OPTIMUM in self.rows[-1] and self._definition.shows_state:
            self.rows[-1][_FROM_OPTIMUM] = 0.0
        self._figures = list(best.figures.values)
        self._zero = reference.zero
        self._out_of_reach = [name for name, figures in of_baselines.items() if not figures]
        self._note_on_best = best.kind.note

    @property
    def task(self) -> Definition:
        return self._definition

    @property
    def baselines(self) -> list[str]:
        """The names of the problem's simple policies."""
        return list(self._definition.problem.baselines())

    def _row(self, name: str, score: ProblemEstimate) -> Row:
        reference = reference_for(self._definition)
        row = {
            "policy": name,
            **score.figures.values,
            "gap_closed": reference.gap_closed(score),
            "keeps_limit": score.keeps_limit,
            **{key: getattr(score, key) for key in _HOW},
        }
        _, paid = self._definition.problem.trade_off
        if paid.endswith("_db"):
            optimum = reference.optimum_at(score.cost)
            row[_FROM_OPTIMUM] = optimum and row[paid] - optimum.values[paid]
        return row

    def plot(self, kind: str = "policy") -> "Figure":
        """Return a matplotlib figure, whose `savefig` writes PNG, PDF or SVG.

        Args:
            kind: "policy" shows each policy's actions in the states that it visits. "frontier"
                shows the optimum at each cost, and the rows as points. A problem may add others,
                as the deadline link does "delay".
        """
        from harq_gym.scoring.general import pictures  # here, since it loads matplotlib

        if kind == "frontier":
            return pictures.frontier(self._definition, self.rows, self.title)
        if self._actors is None:
            raise InputError("a pickled table keeps no policies, so compare again to draw them")
        return pictures.of_policies(kind, self._definition, self._actors, self.rows, self.title)

    def columns(self) -> list[str]:
        """The keys of the figures that the table shows."""
        cost, paid = self._definition.problem.trade_off
        shows_reward = paid == "reward" or self._definition.max_cost is None
        keys = ["reward"] * shows_reward + [paid, cost, _FROM_OPTIMUM, "gap_closed"]
        return [key for key in dict.fromkeys(keys) if key in self.rows[-1]]

    def lines(self) -> list[list[str]]:
        keys = self.columns()
        lines = [[_name(row), *(_cell(key, row) for key in keys)] for row in self.rows]
        if (bound := self.rows[-1]["upper_bound"]) is not None and "reward" in keys:
            cells = [figure_in_words(key, bound) if key == "reward" else "" for key in keys]
            lines.append(["upper bound", *cells])
        return lines

    def table(self) -> Table:
        headers = ["policy", *map(header_of, self.columns())]
        return Table(self.title, headers, self.lines(), list(self.notes()))

    @property
    def title(self) -> str:
        limit = self._definition.max_cost
        if limit == self._definition.problem.max_cost:  # its arguments say so already
            return str(self._definition)
        return f"{self._definition}, mean cost at most {limit:g}"

    def notes(self) -> Iterator[str]:
        yield "Figures are long-run means."
        if solved := [row["error"] / abs(row["reward"] or 1) for row in self.rows if row["exact"]]:
            yield f"The solved rewards are good to {max(max(solved), 1e-5):.3%}."
        for row in self.rows:
            if not row["exact"]:
                steps = f" over {row['steps']:,} steps" if row["steps"] else ""
                yield (
                    f"{_name(row)} is simulated{steps}: with 95% confidence, its reward is good "
                    f"to {row['error']:.1g} and its cost to {row['cost_error']:.1g}."
                )
        if self._note_on_best:
            yield self._note_on_best
        if _FROM_OPTIMUM in self.rows[-1]:
            yield (
                "dB from optimum is against the optimum with the whole state shown, at the row's "
                f"own {self._definition.problem.trade_off[0]}."
            )
        for name in self._out_of_reach:
            yield f"The baseline '{name}' cannot keep the limit."
        if self._zero not in self._out_of_reach:
            yield f"Gap closed runs from '{self._zero}' to '{_name(self.rows[-1])}'."

    def _rows_with_link(self) -> list[Row]:
        return self.rows

    def _csv_columns(self) -> Sequence[str]:
        figures = *self._figures, *[_FROM_OPTIMUM] * (_FROM_OPTIMUM in self.rows[-1])
        how = [key for key in _HOW if key != "interval"]
        return "policy", "kind", *figures, "gap_closed", "keeps_limit", "upper_bound", *how

    def _record(self) -> Record:
        return vars(self) | {"_actors": None}


def _chosen(baselines: Any, known: list[str], zero: str) -> list[str]:
    if baselines is None:
        return known
    is_a_list = hasattr(baselines, "__iter__") and not isinstance(baselines, str)
    asked = list(baselines) if is_a_list else None
    if asked is None or any(name not in known for name in asked):
        raise InputError(f"baselines must be a list of some of {known}, got {baselines!r}")
    return [name for name in known if name in asked or name == zero]


def _name(row: Row) -> str:
    return row.get("kind") or row["policy"]


def _cell(key: str, row: Row) -> str:
    if key == "gap_closed" and not row["keeps_limit"]:
        return "needs more steps" if row["keeps_limit"] is None else "over the limit"
    if key == "gap_closed":
        return percent(row[key])
    return figure_in_words(key, row[key])
