"""One-bit feedback, as a partially observed Markov decision process (POMDP).

Beliefs over the hidden AMIs, finite-state controllers, point-based value iteration, and an upper
bound.
"""
