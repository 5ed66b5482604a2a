"""A user's own protocol: from one forward rule to compiled code and Gymnasium environments.

In reading order:

    variables       `Counted` and `Continuous`, and their places in a row of numbers
    noise           the distributions of a step's random inputs
    freezing        a copy of `step`, and of all that it reads, which numba can compile
    idioms          everyday Python that numba must be taught
    complaints      why numba refuses a step, in plain words
    compiled_step   that copy as machine code, and the errors that it can meet
    definition      all of the above for one problem, checked
    spaces          from states to observations, and from an agent's actions to the problem's
    lanes           many copies of a problem, stepped by one compiled call
    rendering       a state as text or pixels
    envs            the single and the vector environment
    figures         a policy's long-run means, by name
    baselines       simple policies that a problem can name for its tables
    problem         `Problem`, the class that users extend

`mdp.general`, `solvers.general` and `scoring.general` then solve and score any definition.
"""
