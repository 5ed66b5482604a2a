"""The Markov decision process (MDP) of link adaptation, under time sharing.

A state s holds each pending packet's rounds, rate and accumulated mutual information (AMI). The
report m arrives just before the decision, so values h are taken before it arrives. With g the gain
and Q(s, m, p, R) the value of giving the head the share p and a new packet the rate R,

    g + h(s) = sum over reports m of  w(m) max over (p, R) of Q(s, m, p, R).

Where blocks are independent, w is the same at every decision. On a channel with memory, w depends
on a *channel state* c, which sums up the SNR of this HARQ process's last block, and so does h.

Given the SNR, the two packets of a block fare independently. So only one packet's Markov chain is
tabulated, and Q is a product of two such chains with h. The modules, in reading order:

    csi          `ChannelModel`: the reports, the SNR given a report, and the next report
    sampled_csi  the same, counted from a sample of any channel
    packet       one packet's chain: how a transmission fails, and where that leaves the packet
    coded        the same on real bits
    states       the states of the link, as pairs of that chain's states
    layer        the two packets of each pair of counters
    model        `RateModel`, and the improvement step of policy iteration
    chains       a policy's Markov chain, for the evaluation step
    values       h and Q at real states, for regret
    evaluation   the long-run figures of anyone's memoryless policy
    sizes        how fine all these grids are, and the largest link that is solved
"""
