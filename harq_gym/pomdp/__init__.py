"""One-bit feedback, as a partially observed Markov decision process (POMDP).

With one-bit feedback the transmitter hears only whether each packet decoded (an ACK) or did not (a
NACK). It cannot see a pending packet's accumulated mutual information (AMI), so it acts on a
belief: a probability distribution over the AMIs. No finite method gives the optimum of this
problem. The package therefore finds a good policy, and a bound that no policy passes.

The modules, in reading order:

The model
    model            gives the link's transition probabilities, separately for each pair of ACKs.
    belief_filter    updates the belief after each block, by Bayes' rule.

A good policy
    controller       defines finite-state controllers and computes their throughput.
    point_based      searches for a good controller by point-based value iteration.
    shares           chooses which shares p of a block the search and the bound try.

The bound
    upper_bound      bounds every policy by a transmitter to which the AMIs are revealed late.
    products         computes the large matrix products that the bound needs.

Other policies
    unfolding        turns a user's policy into a controller, so that it is scored without sampling.
    closed_form      solves the paper's approximate model of the beliefs, for two rounds.
    assumed_density  approximates each belief by a beta distribution, under link adaptation.
"""
