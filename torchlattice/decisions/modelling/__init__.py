"""From the user's stage function to linear programs. Of the engine, only this folder sees CVXPY.

Start with `compiling`. A file imports only from those below it:

    compiling    calls the stage function, and takes each stage through the steps below
    presolve     from the canonical form to a `StageProgram`
    signature    a few numbers by which a saved policy knows its problem again
    canonical    has CVXPY reduce a problem to matrices; the only file that uses CVXPY's private names
    diagnosis    says why a stage is not a linear program
    stage        the object `s` that the stage function is handed, and what it records
"""
