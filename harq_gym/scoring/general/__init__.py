"""Anyone's policy on any `Problem`.

In reading order:

    counting     a policy's means by simulation
    estimating   its figures: solved where that can be done, and else counted
    reference    the two ends of gap closed
    score        what `evaluate` and `simulate` return
    comparison   the table of `compare`
    behaviour    what a policy does in the states that it visits, for its picture
"""
