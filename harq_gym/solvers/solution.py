"""`Solution`: what `solve` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError, Record, Stored
from harq_gym.envs.task import Task
from harq_gym.mdp.counting import count
from harq_gym.mdp.policy_evaluation import SOLVED
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.mdp.transitions import LongRun
from harq_gym.policies.base import Baseline
from harq_gym.protocol.figures import Figures
from harq_gym.solvers.q_values import as_observations, hidden_part, steady_q_values

#: The `method` of figures that a model predicts, which was fitted to real bits.
FITTED = "fitted"
_BLOCKS_FOR_DELAY = 200_000


class Bound(NamedTuple):
    """An upper bound on a grid, and an estimate of how much higher it may be without one."""

    value: float
    error: float


class Kind(NamedTuple):
    """What a solution's figures are, in the words of a table's row, a sentence and a footnote."""

    name: str
    description: str
    note: str = ""
    is_bracket: bool = False  # the optimum lies between `reward` and `upper_bound`
    is_predicted: bool = False  # they are a model's, and the policy may earn something else
    is_recounted: bool = False  # a table counts the policy again, on the channel of its other rows

    def __str__(self) -> str:
        return self.name


OPTIMUM = Kind("optimal", "the optimum")
APPROXIMATE_OPTIMUM = Kind(
    "approximate optimum",
    "the approximate optimum",
    "The approximate optimum is not known to be within the solver's usual tolerance of the true "
    "one. The solution's `error` and `upper_bound` say how far off it may be.",
)


class _CheckedKind:
    """`Solution.kind`, which reads as `OPTIMUM` only if the solution is near enough to it.

    That is checked when the kind is read, since finding the error can take longer than the solve.
    """

    def __get__(self, solution: "Solution | None", owner: type) -> Kind:
        if solution is None:  # the dataclass asks for the field's default
            return OPTIMUM
        claimed = solution._claimed_kind
        if claimed != OPTIMUM or solution._optimal_within is None:
            return claimed
        distance = max(solution.error, solution.upper_bound - solution.reward)
        return OPTIMUM if distance <= solution._optimal_within else APPROXIMATE_OPTIMUM

    def __set__(self, solution: "Solution", kind: Kind) -> None:
        solution._claimed_kind = kind


@dataclass(eq=False, repr=False)
class Solution(Stored):
    """The best known policy of a task, and how good it is.

    With the AMIs in full view that is the optimum. With one-bit or quantised feedback, the optimum
    lies in the bracket from `reward` to `upper_bound`. So it does for a `Problem` that hides part
    of its state. A problem has a `cost`, and none of the figures that only a link has.

    Attributes:
        policy: The policy itself, in the spaces of the environment that was solved.
        iterations: Rounds of policy improvement, without the last that only confirms.
        method: How the figures were found. "solved": by linear algebra, with no sampling.
            "corrected": by that and a seeded sample of real states, which `error` covers.
            "fitted": from a model that was fitted to real bits. "simulated": by a count of the
            policy, which `error` covers.
        kind: What these figures are. It prints as "optimal" only if they are the task's optimum,
            to within the usual tolerance of `solve`. Else that is an "approximate optimum".
        outage_interval: If the figures are simulated, the 95% interval of `outage`; else None.
    """

    # For a problem these are its `Definition`, a `LookupPolicy` and its `Figures`.
    _task: Task | Any
    policy: Baseline | Any
    _long_run: LongRun | Any
    iterations: int
    # These two can take longer than the solve, and wait until they are asked for.
    _find_error: Callable[[], float]
    _find_bound: Callable[[], Bound] | None = None  # None if this is itself the optimum
    _optimum: Optimum[Any] | None = None
    method: str = SOLVED
    kind: _CheckedKind = _CheckedKind()
    _claimed_kind: Kind = field(init=False)
    _optimal_within: float | None = None  # `solve` sets it, to have the kind checked
    _charges_penalty: bool = True
    outage_interval: tuple[float, float] | None = None
    _find_q_values: Callable[[Array, Any], Array] | None = None  # if not from `_optimum`

    @property
    def throughput(self) -> float:
        """Delivered bits per channel use, in the long run."""
        return self._long_run.throughput

    @property
    def outage(self) -> float:
        """Lost packets over finished packets."""
        return self._long_run.outage

    @property
    def bler(self) -> float | None:
        """Under link adaptation, the share of first transmissions that fail; else None."""
        return self._long_run.bler

    @cached_property
    def delay(self) -> float | None:
        """Under link adaptation, the mean blocks that a delivered packet takes; else None.

        Where a packet can wait behind the head the model does not know its age, so this is counted.
        """
        if "delay" not in self._task.loss_figures or self._long_run.delays is not None:
            return self._long_run.delay
        return count(self.policy, self._task, _BLOCKS_FOR_DELAY).long_run.delay

    @property
    def loss_penalty(self) -> float:
        """The link's, or under `max_outage` or `max_cost` the one that leads to this policy."""
        if isinstance(self._long_run, Figures):
            return self._long_run.penalty
        return self._task.link.loss_penalty

    @property
    def cost(self) -> float:
        """A problem's long-run mean cost. On a link, the packets lost per block."""
        return self._long_run.cost

    @property
    def figures(self) -> Figures:
        """All of a problem's figures by name, with their errors."""
        if not isinstance(self._long_run, Figures):
            raise AttributeError("only the solution of a problem has figures")
        return self._long_run

    def __getattr__(self, name: str) -> float:
        """A problem may have further figures, such as `energy`."""
        if name.startswith("_"):
            raise AttributeError(name)
        if not isinstance(self._long_run, Figures):
            return object.__getattribute__(self, name)  # which raises the usual error
        return getattr(self._long_run, name)

    @property
    def reward(self) -> float:
        """The long-run mean reward, which is `throughput` less what `loss_penalty` takes."""
        if isinstance(self._long_run, Figures):
            return self._long_run.reward
        return self._long_run.reward(self.loss_penalty * self._charges_penalty)

    @cached_property
    def error(self) -> float:
        """An estimate of the error of `reward`."""
        return self._find_error()

    @property
    def upper_bound(self) -> float:
        """A mean reward that no policy passes, with `bound_error` already added."""
        return sum(self._bound)

    @property
    def bound_error(self) -> float:
        """The allowance in `upper_bound` for the grid it was computed on."""
        return self._bound.error

    @property
    def states(self) -> Array:
        """One row k1, k2, I1, I2 per state; then the last SNR, or R1 and R2, if they vary.

        For a problem, a row has its state variables in their order.
        """
        return self._by_state("states")

    @property
    def values(self) -> Array:
        """The relative value of each of `states`, which is 0 at the start."""
        return self._by_state("values")

    @property
    def distribution(self) -> Array:
        """The long-run share of blocks that start in each of `states`."""
        return self._by_state("distribution")

    def q_values(self, observations: Any, actions: Any) -> Array:
        """Return what each action is worth in its state, if the optimum acts from then on.

        That is the expected sum of all coming rewards, each less the long-run mean. Nothing is
        discounted. One constant is taken off, as in `values`: a start without a report or a last
        SNR is worth 0. An action's regret is the state's highest Q less its own.

        Under `max_outage` or `max_cost`, each reward is charged `loss_penalty` times the cost.
        Under `snr_spread_db`, the long-run mean is that of the mean SNR which the row shows.

        Args:
            observations: Rows as the solved environment gives them, without wrappers.
            actions: One member of its action space for each row.

        Raises:
            InputError: If this is no optimum, or if the observation is not the state. Also after
                pickling or copying, which leave the solver's model behind.
        """
        find = self._q_function()
        rows = as_observations(observations, len(self._task.observation_names))
        return find(rows, actions) if len(rows) else np.empty(0)

    def _q_function(self) -> Callable[[Array, Any], Array]:
        task: Any = self._task
        is_link = isinstance(task, Task)
        if is_link:
            hidden = hidden_part(task)
        else:
            hidden = None if task.shows_state else "the problem's `observed` leaves variables out"
        if hidden:
            raise InputError(f"q_values needs an observation that is the state, but {hidden}")
        if self._claimed_kind not in (OPTIMUM, APPROXIMATE_OPTIMUM):
            raise InputError(
                f"q_values needs the optimum, but this solution is {self.kind.description}"
            )
        if not is_link and self.method != SOLVED:
            raise InputError("q_values needs the solver's grid, which a count has contradicted")
        if self._find_q_values:
            return self._find_q_values
        if self._optimum:
            return partial(steady_q_values, task, self._optimum)
        raise InputError(
            "q_values needs the solver's model, which a pickle or a copy of a solution leaves "
            "behind: call solve again"
        )

    @cached_property
    def _bound(self) -> Bound:
        return self._find_bound() if self._find_bound else Bound(self.reward, self.error)

    @cached_property
    def _tables(self) -> dict[str, Array]:
        if (best := self._optimum) is None:
            return {}
        states = best.model.states.table()
        distribution = best.long_run.distribution
        return {"states": states, "values": best.h, "distribution": distribution}

    def _by_state(self, name: str) -> Array:
        if name not in self._tables:
            raise AttributeError(
                f"this solution has no {name}: only an optimum has, for visible AMIs, a steady "
                "mean SNR and, with rates, independent blocks"
            )
        return self._tables[name].copy()

    def _record(self) -> Record:
        run = self._long_run
        means = run if isinstance(run, Figures) else run.means
        return {
            "task": self._task, "policy": self.policy, "means": means,
            "iterations": self.iterations, "error": self.error, "bound": tuple(self._bound),
            "method": self.method, "kind": self.kind._asdict(), "tables": self._tables,
            "charges_penalty": self._charges_penalty, "outage_interval": self.outage_interval,
        }  # fmt: skip

    def _restore(self, record: Record) -> None:
        means = record["means"]
        run = means if isinstance(means, Figures) else LongRun.of(means)
        Solution.__init__(
            self, record["task"], record["policy"], run,
            record["iterations"], lambda: record["error"], lambda: Bound(*record["bound"]),
            method=record["method"], kind=Kind(**record["kind"]),
            _charges_penalty=record["charges_penalty"],
            outage_interval=record.get("outage_interval"),  # earlier releases stored none
        )  # fmt: skip
        self._tables = record["tables"]

    def __repr__(self) -> str:
        figures: Any = self._long_run
        if not isinstance(figures, Figures):
            figures = f"throughput={self.throughput:.5f}, outage={self.outage:.4g}"
        return (
            f"Solution({figures}, "
            f"iterations={self.iterations}, kind={self.kind.name!r}, method={self.method!r})"
        )
