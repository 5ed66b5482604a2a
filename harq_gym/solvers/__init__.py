"""From a task to its best policy: `table` says which solver takes which task.

The names here are this subpackage's interface, beside those that `harq_gym` exports.
"""

from harq_gym.solvers.methods import GAUSS_MARKOV, csi_case
from harq_gym.solvers.table import support_matrix  # which also enters the table's rows

__all__ = ["GAUSS_MARKOV", "csi_case", "support_matrix"]
