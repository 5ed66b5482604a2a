"""The table from a task to its solver, its evaluator and its kind of reference.

A row is keyed on the feedback, the decoder, the mean SNR, and what the channel, the report and the
HARQ processes are. A task that has no row here is refused.
"""

from functools import partial

from harq_gym.envs.feedback import Acks, Amis, Feedback, QuantisedAmis
from harq_gym.envs.rate_feedback import RateAcks, RateAloneAcks, RateAmis
from harq_gym.mdp.adaptation.evaluation import evaluate_rate_policy
from harq_gym.mdp.adaptation.sizes import beyond_limits
from harq_gym.mdp.policy_evaluation import evaluate_memoryless
from harq_gym.pomdp.unfolding import evaluate_unfolded
from harq_gym.solvers.full_state import solve_full_state
from harq_gym.solvers.methods import (
    BUILT_IN,
    GAUSS_MARKOV,
    HIDDEN_SPREAD,
    INDEPENDENT,
    LDPC,
    METHODS,
    OTHER_CSI,
    OWN_DECODER,
    OWN_MEMORY,
    SHOWN_SPREAD,
    STEADY,
    SUPERPOSED,
    THRESHOLD,
    TRACE,
    Case,
    FullState,
    Method,
    Solver,
)
from harq_gym.solvers.moving_snr import evaluate_over_spread, solve_spread, solve_trace
from harq_gym.solvers.on_cells import quick_optimum, tabular_policy
from harq_gym.solvers.one_bit import solve_one_bit
from harq_gym.solvers.planner.channel import propose_by_planning, solve_by_planning
from harq_gym.solvers.planner.mcs import propose_mcs, solve_mcs
from harq_gym.solvers.planner.planning import (
    FullStatePlanner,
    OneBitPlanner,
    QuantisedPlanner,
)
from harq_gym.solvers.planner.solving import planner_needs, solve_coded
from harq_gym.solvers.quantised import solve_quantised
from harq_gym.solvers.rate_choice import (
    propose_rate_choice,
    rough_rate_optimum,
    solve_rate_choice,
    table_policy,
)
from harq_gym.solvers.rate_one_bit import propose_rate_one_bit, solve_rate_one_bit
from harq_gym.solvers.solution import OPTIMUM, Kind

BEST_KNOWN = Kind(
    "best known",
    "the best known policy",
    "The optimum lies between the best known policy and the upper bound.",
    is_bracket=True,
)
UPPER_BOUND = Kind(
    "upper bound",
    "the upper bound",
    "The upper bound is the optimum of a transmitter that knows the mean SNR and the AMIs.",
)
REFERENCE = Kind(
    "reference",
    "the reference",
    "The reference is the optimum at each of the trace's SNRs, averaged: a policy can pass it.",
)
PLANNER = Kind(
    "planner",
    "the planner's policy",
    "The planner's policy is the best on a model fitted to the code: a model's optimum, not a "
    "proof. Another policy may beat it on real bits.",
    is_predicted=True,
)
CHANNEL_PLANNER = Kind(
    "planner",
    "the planner's policy",
    "The planner's policy is the best on a model fitted to a sample of the channel. It is not the "
    "optimum, which lies between it and the upper bound.",
    is_bracket=True,
    is_recounted=True,
)
OF_ITS_CHAIN = Kind(
    "model's optimum",
    "the optimum of the channel's Markov chain",
    "The best policy is the optimum of the Markov chain that your channel's `as_chain` gives. If "
    "the channel remembers more than its last SNR, another policy may beat it.",
    is_predicted=True,
)

MEANS = STEADY, SHOWN_SPREAD, HIDDEN_SPREAD, TRACE
_NO_GRID_WITH_CODE = {"grid": "must be None with a code: the planner has its own"}


def _enter_by_ami(feedback: type[Feedback], csi: str, steady: Method) -> None:
    """Enter the rows of a decoder that goes by the AMI, from its method at a steady mean SNR."""
    over_spread = steady.evaluator and partial(evaluate_over_spread, steady.evaluator)
    hidden = steady._replace(
        solver=solve_spread, kind=UPPER_BOUND, evaluator=over_spread, proposer=None
    )
    shown = hidden._replace(kind=OPTIMUM) if feedback.shows_state else hidden
    trace = steady._replace(solver=solve_trace, kind=REFERENCE, evaluator=None, proposer=None)
    for mean, method in zip(MEANS, (steady, shown, hidden, trace), strict=True):
        METHODS[Case(feedback, THRESHOLD, mean, csi)] = method


def _enter_for_all_means(feedback: type[Feedback], decoder: str, csi: str, method: Method) -> None:
    for mean in MEANS:
        METHODS[Case(feedback, decoder, mean, csi)] = method


def _no_solver(reason: str) -> Method:
    """Return the method of a link whose policies can only be simulated."""
    return Method(None, None, needs=lambda task: reason)


def _enter_coded(feedback: type[Feedback], csi: str, planner: Method) -> None:
    _enter_for_all_means(feedback, LDPC, csi, Method(None, None, needs=planner_needs))
    METHODS[Case(feedback, LDPC, STEADY, csi)] = planner


def enter(feedback: type[Feedback], steady: Method, planner: Solver | None = None) -> None:
    """Enter all rows of a kind of feedback at a fixed rate.

    Args:
        steady: Its method on a link that decodes by AMI, at a steady mean SNR.
        planner: Its solver on real bits.
    """
    full_state = FullState(solve_full_state, quick_optimum, tabular_policy)
    _enter_by_ami(feedback, BUILT_IN, steady._replace(full_state=full_state))
    _enter_for_all_means(feedback, OWN_DECODER, BUILT_IN, _no_solver("it must decode by its AMI"))
    if planner:
        refuses = {**steady.refuses, **_NO_GRID_WITH_CODE}
        on_real_bits = Method(planner, PLANNER, None, planner_needs, refuses, is_fitted=True)
        _enter_coded(feedback, BUILT_IN, on_real_bits)

    # A user's channel with memory is solved as the chain that it claims to be, and then counted.
    for case, method in list(METHODS.items()):
        if case.feedback is feedback and case.csi == BUILT_IN:
            kind = method.kind and OF_ITS_CHAIN
            METHODS[case._replace(csi=OWN_MEMORY)] = method._replace(kind=kind, evaluator=None)


def _enter_with_rates(feedback: type[Feedback], independent: Method) -> None:
    """Enter all rows of a kind of feedback with rates, given its method on independent blocks."""
    _enter_by_ami(feedback, INDEPENDENT, independent)
    METHODS[Case(feedback, THRESHOLD, STEADY, GAUSS_MARKOV)] = _ON_GAUSS_MARKOV
    _enter_for_all_means(feedback, THRESHOLD, OTHER_CSI, _PLANNED)

    refuses = {**independent.refuses, **_NO_GRID_WITH_CODE}
    on_real_bits = Method(solve_mcs, PLANNER, None, planner_needs, refuses, proposer=propose_mcs)
    _enter_coded(feedback, INDEPENDENT, on_real_bits)
    _enter_coded(feedback, OTHER_CSI, _PLANNED._replace(needs=planner_needs))

    no_superposition = _no_solver("with rates, joint must be 'ts' or 'none'")
    no_own_decoder = _no_solver("with rates, the decoder must be a built-in one")
    for csi in (INDEPENDENT, GAUSS_MARKOV, OTHER_CSI):
        _enter_for_all_means(feedback, SUPERPOSED, csi, no_superposition)
        _enter_for_all_means(feedback, OWN_DECODER, csi, no_own_decoder)


enter(
    Amis,
    Method(solve_full_state, OPTIMUM, evaluate_memoryless),
    partial(solve_coded, FullStatePlanner),
)
enter(
    QuantisedAmis,
    Method(solve_quantised, BEST_KNOWN, evaluate_memoryless),
    partial(solve_coded, QuantisedPlanner),
)
enter(
    Acks,
    Method(
        solve_one_bit,
        BEST_KNOWN,
        evaluate_unfolded,
        refuses={
            "tolerance": "cannot narrow the one-bit bracket, so leave it out; grid sets the effort"
        },
        unfolds_memory=True,
    ),
    partial(solve_coded, OneBitPlanner),
)

_NO_GRID = {"grid": "must be None with rates: the solver has its own, which tolerance refines"}
_RATE_CHOICE = Method(
    solve_rate_choice,
    OPTIMUM,
    evaluate_rate_policy,
    needs=lambda task: beyond_limits(task.link),
    refuses=_NO_GRID,
    full_state=FullState(solve_rate_choice, rough_rate_optimum, table_policy),
    proposer=propose_rate_choice,
)
_ON_GAUSS_MARKOV = _RATE_CHOICE._replace(evaluator=None, full_state=None)
_PLANNED = _ON_GAUSS_MARKOV._replace(
    solver=solve_by_planning,
    kind=CHANNEL_PLANNER,
    refuses={
        "grid": "must be None here: the planner has its own",
        "tolerance": "cannot make a planner the optimum, so leave it out",
    },
    proposer=propose_by_planning,
)
_enter_with_rates(RateAmis, _RATE_CHOICE)
_enter_with_rates(RateAloneAcks, _RATE_CHOICE)
_enter_with_rates(
    RateAcks,
    _RATE_CHOICE._replace(
        solver=solve_rate_one_bit,
        kind=BEST_KNOWN,
        refuses={**_NO_GRID, "tolerance": "cannot narrow the one-bit bracket, so leave it out"},
        proposer=propose_rate_one_bit,
    ),
)
