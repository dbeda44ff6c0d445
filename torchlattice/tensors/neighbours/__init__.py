"""Finding the nodes near given points, without measuring every distance when the nodes are many.

search    the functions on tensors, which choose between torch, SciPy and the compiled loops
leaves    those loops, which the default solver's CPU kernel calls too
simd      the vector instructions that they are written in
"""
