"""The default solver's inner problem: each parent's best shift for fixed nodes.

A GPU and float64 need the kernel "torch". On a CPU, `quantize` is about nine times as quick with "fused", at 50 parents
of 1,000 samples and 50 nodes.

base        the problem, its Newton iteration, and what a kernel returns
dense       the kernel "torch": all parents at once, on any device. Read this one first
fused       the kernel "fused": the same on the CPU, one parent at a time and in threads
compiled    its loops, compiled by Numba
lists       each sample's list of the nodes near it, over which those loops run
"""
