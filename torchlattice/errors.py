"""The errors that the library raises on purpose. Each message gives a cause and a remedy."""


class LatticeError(Exception):
    """Base of every deliberate error."""


class InputError(LatticeError, ValueError):
    """An argument, a file or a process is not what was expected."""


class InfeasibleError(LatticeError):
    """No lattice with these nodes and bounds can hold the forwards."""


class ConvergenceError(LatticeError):
    """A solver stopped without a result that is fit to return."""
