"""The link as a finite Markov decision process (MDP), integrated from the SNR's CDF and solved.

There are two models of it on the same `States`: `cell_model` quantises each AMI to a cell, and
`interpolation` keeps values linear between nodes. `policy_iteration` solves either.
"""
