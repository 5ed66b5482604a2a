"""Anyone's policy in, scores out: exactly, by simulation, step by step, and side by side.

The names here are this subpackage's interface, beside those that `harq_gym` exports.
"""

from harq_gym.scoring.comparison import Comparison, blaming, entrant_for
from harq_gym.scoring.evaluation import quick_score
from harq_gym.scoring.regrets import regret
from harq_gym.scoring.second_core import compiling_ahead
from harq_gym.scoring.sweeping import Sweep
from harq_gym.scoring.tables import Table
from harq_gym.scoring.wording import headline
from harq_gym.scoring.yardstick import Yardstick, yardstick_of

__all__ = [
    "Comparison",
    "Sweep",
    "Table",
    "Yardstick",
    "blaming",
    "compiling_ahead",
    "entrant_for",
    "headline",
    "quick_score",
    "regret",
    "yardstick_of",
]
