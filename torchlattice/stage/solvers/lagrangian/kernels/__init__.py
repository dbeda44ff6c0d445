"""The default solver's inner problem: each parent's best shift for fixed nodes.

base        the problem, its Newton iteration, and what a kernel returns
dense       the kernel "torch": all parents at once, on any device. Read this one first
fused       the kernel "fused": the same on the CPU, one parent at a time and in threads
compiled    its loops, compiled by Numba
simd        the vector instructions that those loops are written in
"""
