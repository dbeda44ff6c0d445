"""The errors that the library raises on purpose. Each message gives a cause and a remedy."""


class LatticeError(Exception):
    """The base of every error that the library raises on purpose. Catch it to catch them all.

    The message gives a cause and a remedy. This class is raised itself for a derivative or a transform that the library
    cannot give, such as forward mode or `torch.vmap` through the solver.

    When a stage's linear program has no optimum, the error from `optimize` or from a policy also has a method
    `write_lp(path)`, which writes that program to a file.
    """


class InputError(LatticeError, ValueError):
    """An argument, a file or a process is not what was expected. It is also a `ValueError`.

    It also stands for a request past one of the size limits, a file that cannot be read or written, and a stage of
    `optimize` that is unbounded. An exception inside your own process is raised again as this error.
    """


class InfeasibleError(LatticeError):
    """The constraints cannot all be met.

    From `build`, `from_paths` or `quantize`, it means that so few nodes within the bounds cannot average to every
    forward. Use more nodes or widen the bounds. From `optimize` or a policy, it means that a stage has no feasible
    decision.
    """


class ConvergenceError(LatticeError):
    """A solver stopped without a result that is fit to return, though one may exist.

    A result that breaks a constraint is never returned. For a lattice or a single stage, try more nodes, another seed
    or another solver.
    """
