"""The Markov decision process of any `Problem`, from its forward rule alone.

In reading order:

    grid         nodes for each state variable. A state between nodes is shared among them.
    quadrature   the values of the noise at which a step is tried
    successors   where one state and action lead, and what they earn, averaged over the noise
    scanning     which continuous input of the noise has the jumps
    bands        narrow ranges of that input, which a scan must not pass over
    search       the best action in a state
    lookup       a policy as a table over a grid
    chain        one policy's Markov chain, and its linear algebra
    model        the above, as policy iteration needs them
    refining     finer and finer grids, until the answer stands still
    evaluation   a policy's long-run means, checked against a count
"""
