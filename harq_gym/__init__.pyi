# The public names. Editors and mypy read them here, and so does `__init__.py`.
from ._runtime import InputError as InputError
from .datasets.collecting import collect as collect
from .interop.feedback_delay import DelayFeedback as DelayFeedback
from .link.fading import register_fading as register_fading
from .link.parameters import Link as Link
from .link.report import Report as Report
from .mdp.export import export_mdp as export_mdp
from .mdp.grid import PAPER_GRID as PAPER_GRID
from .mdp.grid import Grid as Grid
from .policies.fixed import fixed_policy as fixed_policy
from .policies.olla import olla_policy as olla_policy
from .pomdp.belief_filter import BeliefFilter as BeliefFilter
from .protocol.problem import Problem as Problem
from .protocol.variables import Continuous as Continuous
from .protocol.variables import Counted as Counted
from .registry import TASKS as TASKS
from .scoring.comparison import compare as compare
from .scoring.regrets import RecordRegret as RecordRegret
from .scoring.score import Score as Score
from .scoring.score import evaluate as evaluate
from .scoring.score import simulate as simulate
from .scoring.snr_needed import snr_needed as snr_needed
from .scoring.sweeping import sweep as sweep
from .solvers.belief_mdp import belief_mdp_policy as belief_mdp_policy
from .solvers.conventional import amc_policy as amc_policy
from .solvers.conventional import conventional_policy as conventional_policy
from .solvers.ideal_link import ideal_link_policy as ideal_link_policy
from .solvers.snr_policies import adaptive_policy as adaptive_policy
from .solvers.solution import Solution as Solution
from .solvers.solving import optimal_policy as optimal_policy
from .solvers.solving import solve as solve
from .solvers.tuning.rules import tuned_olla_policy as tuned_olla_policy
from .solvers.unique_action import unique_action_policy as unique_action_policy

__version__: str
