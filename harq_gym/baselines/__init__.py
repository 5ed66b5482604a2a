"""Policies to compare with, from conventional HARQ to the optimum, and `solve`."""
