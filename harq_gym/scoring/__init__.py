"""Anyone's policy in, scores out: exactly, by simulation, step by step, and side by side.

The names here are this subpackage's interface, beside those that `harq_gym` exports.
"""

from harq_gym.mdp.general.quadrature import Unsolvable
from harq_gym.scoring.comparison import Comparison, added_rows, compared
from harq_gym.scoring.evaluation import Sampling, quick_estimate
from harq_gym.scoring.general.comparison import ProblemComparison
from harq_gym.scoring.general.estimating import quick_figures
from harq_gym.scoring.general.score import problem_score
from harq_gym.scoring.naming import blaming
from harq_gym.scoring.reference import Reference, reference_for
from harq_gym.scoring.regrets import pending_value, regret
from harq_gym.scoring.sweeping import Sweep
from harq_gym.scoring.tables import ADAPTATION_COLUMNS, Table
from harq_gym.scoring.wording import figure_in_words, header_of, headline
from harq_gym.solvers.methods import has_values

__all__ = [
    "ADAPTATION_COLUMNS",
    "Comparison",
    "ProblemComparison",
    "Reference",
    "Sampling",
    "Sweep",
    "Table",
    "Unsolvable",
    "added_rows",
    "blaming",
    "compared",
    "figure_in_words",
    "has_values",
    "header_of",
    "headline",
    "pending_value",
    "problem_score",
    "quick_estimate",
    "quick_figures",
    "reference_for",
    "regret",
]
