"""From a task to its best policy: `table` says which solver takes which task.

The names here are this subpackage's interface, beside those that `harq_gym` exports.
"""

from harq_gym.solvers import table  # noqa: F401  (enters its rows among the methods)
from harq_gym.solvers.methods import GAUSS_MARKOV, csi_case

__all__ = ["GAUSS_MARKOV", "csi_case"]
