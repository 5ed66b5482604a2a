"""Protocols written as a `Problem`, one to a file. Each is an example to copy."""

from harq_gym.problems.age_of_information import AgeOfInformation
from harq_gym.problems.deadline import Deadline
from harq_gym.problems.paper_link import PaperLink
from harq_gym.problems.power_per_round import PowerPerRound
from harq_gym.problems.rate_superposition import RateSuperposition

__all__ = ["AgeOfInformation", "Deadline", "PaperLink", "PowerPerRound", "RateSuperposition"]
