# Your own subclass of torchlattice.Solver. Add each of its arguments with a +, as in +solver.iterations=20.
name: custom
_target_: null  # module.Class; the module is installed, or lies in the working folder
