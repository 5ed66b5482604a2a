"""What `harq_agents.export` needs to know of links and problems. Nothing here needs torch.

    subject        holds a policy with its environment, be that a link or a problem.
    axes           chooses the values that a lookup table has for each entry of an observation.
    lookup_table   asks a policy on that grid, writes the answers as CSV, and acts by them.

The names here are this subpackage's interface.
"""

from harq_gym.exporting.lookup_table import LookupTable
from harq_gym.exporting.subject import Subject, subject_of

__all__ = ["LookupTable", "Subject", "subject_of"]
