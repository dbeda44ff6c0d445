"""From the user's stage function to linear programs. This is the only folder that sees CVXPY.

stage.py       the object `s` that the stage function is handed, and what it records
diagnosis.py   says why a stage is not a linear program
compiling.py   has CVXPY reduce each stage to a `Program`
signature.py   a few numbers by which a saved policy knows its problem again
"""
