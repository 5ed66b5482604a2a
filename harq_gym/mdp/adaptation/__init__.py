"""The decision process of link adaptation, under time sharing.

Reports are independent, so values are taken before the report arrives. They then depend only on
each pending packet's rounds, rate and AMI:

    g + h(s) = sum over reports m of  w(m) max over (p, R) of Q(s, m, p, R).

Given the SNR, the two packets of a block fare independently. So one packet's chain is all that is
tabulated, and Q is a product of two such chains with h.

    csi       the reports m, and the law of the SNR given each
    packet    one packet's chain: how a transmission fails, and where that leaves it
    coded     the same on real bits
    states    the states of the link, as pairs of that chain's
    model     a policy's Markov chain, and the improvement step of policy iteration
    values    h and Q at real states, for regret
    sizes     how fine all these are, and the largest link that is solved
"""
