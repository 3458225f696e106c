"""One folder for each family of problems. A family shows the others only what its `__init__` lists.

Each has the same kinds of file, and a kind that outgrows a file is a folder of that name:

    api          the public functions and their results
    model        the problem's data and its objective
    solver       its own method, if the general ones of `_logdet` do not serve
    bound        what proves an answer
    derivatives  its optimality conditions, for the engine's implicit rule
"""
