"""The link as a finite Markov decision process, integrated from the SNR's CDF and solved.

This is a second statement of the rules in `harq_gym.link.block`, written apart from it: that one
maps an SNR to an outcome, this one an outcome to its range of SNRs. Tests hold the two together.
"""
