"""Anyone's policy on any `Problem`.

In reading order:

    counting     a policy's means by simulation
    estimating   its figures: solved where that can be done, and else counted
    reference    the baselines, the best policy and the frontier
    score        what `evaluate` and `simulate` return
    comparison   the table of `compare`
    sweeping     the table of `sweep`
    behaviour    what a policy does in the states that it visits
    pictures     the data of each picture
"""
