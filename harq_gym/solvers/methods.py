"""What a row of the table holds, and finding a task's row. `table` enters the rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from harq_gym._runtime import InputError
from harq_gym.envs.feedback import Feedback
from harq_gym.envs.task import Task
from harq_gym.link.channel import GaussMarkov
from harq_gym.link.modes import SUPERPOSITION
from harq_gym.link.parameters import Link
from harq_gym.link.report import Outdated
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.policy_evaluation import Evaluation
from harq_gym.mdp.policy_iteration import Optimum
from harq_gym.phy import Coded
from harq_gym.solvers.solution import Kind, Solution

#: From a task, a grid and a tolerance.
Solver = Callable[[Task, Grid | None, float | None], Solution]
#: From a task, and whether a rough answer will do, to a policy with its model's own figures.
Proposer = Callable[[Task, bool], Solution]
#: From a policy, a task, a grid and a factor on that grid. None if it cannot take this policy.
Evaluator = Callable[[Any, Task, Grid | None, float], Evaluation | None]


class FullState(NamedTuple):
    """The optimum with the state in full view: for regret, dB lost, bounds and a moving mean."""

    solve: Solver
    rough: Callable[[Task, Grid | None], Optimum[Any]]  # quick enough for dozens of SNRs
    policy: Callable[[Task, Optimum[Any]], Any]

    def optimum(self, task: Task) -> Solution:
        return self.solve(task.with_full_state(), None, None)


# The kinds of decoder.
THRESHOLD, LDPC, OWN_DECODER = "by AMI", "LDPC", "your own, which the solver cannot state"
SUPERPOSED = "by AMI, with SC"  # set apart only where the solver lacks it
# The ways in which the mean SNR moves.
STEADY, SHOWN_SPREAD, HIDDEN_SPREAD, TRACE = "steady", "spread, shown", "spread, hidden", "trace"
# What the channel, the report and the HARQ processes together leave the transmitter to know.
BUILT_IN, OWN_MEMORY = "built in, or without memory", "your own, with memory"  # at a fixed rate
INDEPENDENT, GAUSS_MARKOV, OTHER_CSI = "independent blocks", "Gauss-Markov", "any other"


def csi_case(link: Link) -> str:
    """Return the kind of channel state information (CSI) that a link has.

    With rates, the latest report tells all that the past can in only two cases. In both it must be
    neither rounded nor biased. Either blocks are independent. Or the fading is Gauss-Markov, and
    every block is reported before its HARQ process comes round again. Parts are told by their exact
    class, since a subclass may draw anything.
    """
    channel = link.parts.channel
    report = link.parts.report
    if report is None:
        return OWN_MEMORY if channel.has_memory and type(channel) is not GaussMarkov else BUILT_IN
    is_distorted = link.cqi_table or link.csi_bias_db or link.csi_bias_spread_db
    if is_distorted or link.own_parts.keys() & {"fading", "channel", "report"}:
        return OTHER_CSI
    if type(report) is Outdated:
        return INDEPENDENT
    is_on_time = report.period == 1 and report.delay <= link.harq_processes
    return GAUSS_MARKOV if type(channel) is GaussMarkov and is_on_time else OTHER_CSI


class Case(NamedTuple):
    """The key of a row of the table."""

    feedback: type[Feedback]  # the class itself: a subclass may tell less, or more
    decoder: str
    mean: str
    csi: str

    @classmethod
    def of(cls, task: Task) -> "Case":
        decoder = _decoder_case(task)
        mean = _mean_case(task)
        csi = csi_case(task.link)
        # A moving mean and real bits have methods of their own only for the simplest protocol.
        is_simplest = csi == INDEPENDENT and task.link.harq_processes == 1
        if task.link.rates and not is_simplest and (mean != STEADY or decoder == LDPC):
            csi = OTHER_CSI
        return cls(type(task.feedback), decoder, mean, csi)


def _decoder_case(task: Task) -> str:
    link = task.link
    if link.rates and "decoder" in link.own_parts:  # the solver of rates has the decoders built in
        return OWN_DECODER
    if link.rates and SUPERPOSITION in task.encoding.joint_modes:
        return SUPERPOSED
    if isinstance(link.parts.decoder, Coded):
        return LDPC
    return THRESHOLD if getattr(link.parts.decoder, "is_solvable", True) else OWN_DECODER


def _mean_case(task: Task) -> str:
    mean = task.link.parts.mean
    if not mean.moves:
        return STEADY
    if mean.moves_each_block:
        return TRACE
    return SHOWN_SPREAD if task.show_snr else HIDDEN_SPREAD


class Method(NamedTuple):
    """How the tasks of one `Case` are solved and scored.

    Attributes:
        kind: What the solver's figures are.
        evaluator: None if policies can only be simulated.
        needs: What must change for the solver to take a task, or None if nothing.
        refuses: The solver's arguments that have no meaning here, and why.
        unfolds_memory: Whether the evaluator also takes a policy that hands back a `state`.
        full_state: None if that optimum is not known.
        proposer: Gives the policy and its model's figures, if the solver goes on to count them.
        is_fitted: Whether the solver's figures are those of a model that was fitted to the code.
    """

    solver: Solver | None
    kind: Kind | None
    evaluator: Evaluator | None = None
    needs: Callable[[Task], str | None] = lambda task: None
    refuses: Mapping[str, str] = {}
    unfolds_memory: bool = False
    full_state: FullState | None = None
    proposer: Proposer | None = None
    is_fitted: bool = False

    @property
    def only_proposes(self) -> bool:
        """Whether a count, and not the model, must decide that a policy keeps a limit on outage."""
        return self.is_fitted or self.proposer is not None

    def solve(self, task: Task, grid: Grid | None, tolerance: float | None) -> Solution:
        self._refuse_if_unfit(task)
        assert self.solver and self.kind
        return replace(self.solver(task, grid, tolerance), kind=self.kind)

    def propose(self, task: Task, is_rough: bool) -> Solution:
        if self.proposer is None:  # the solver's own figures are then its model's
            return self.solve(task, None, None)
        self._refuse_if_unfit(task)
        assert self.kind
        return replace(self.proposer(task, is_rough), kind=self.kind)

    def _refuse_if_unfit(self, task: Task) -> None:
        if needs := self.needs(task):
            raise InputError(f"solve cannot plan this link: {needs}. Policies can still be scored")


METHODS: dict[Case, Method] = {}


def method_for(task: Task) -> Method:
    if (case := Case.of(task)) not in METHODS:
        raise InputError(
            f"env has {task.feedback.label} (decoder: {case.decoder}; mean SNR: {case.mean}; "
            f"channel: {case.csi}), for which there is no solver and no exact score; simulate can "
            "still count a policy"
        )
    return METHODS[case]


def has_values(task: Task) -> bool:
    return method_for(task).full_state is not None and not lacks_solver(task)


def full_state_of(task: Task, user: str = "this") -> FullState:
    if (full_state := method_for(task).full_state) is None or lacks_solver(task):
        why = lacks_solver(task) or (
            "its values are known only for independent blocks with an exact report, or at a fixed "
            "rate on a built-in channel"
        )
        why = "on real bits none is known" if task.link.code else why
        raise InputError(f"{user} needs the link's true optimum: {why}")
    return full_state


def lacks_solver(task: Task) -> str | None:
    """Why `solve` refuses this task, or None if it does not."""
    try:
        return method_for(task).needs(task)
    except InputError as error:
        return str(error)
