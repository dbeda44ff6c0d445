"""What the scripts share. None of these is a command, and none imports a script.

Running
    harness.py          the Hydra entry, the output folder, tables and figures
    isolation.py        a measurement in a process of its own
    promises.py         one decision problem on our lattice and on a k-means lattice

Inputs
    hydro_system.py     a hydro-thermal system and its inflows
    markets.py          the processes that the command fits
    yield_curve.py      a made-up yield curve
    large_files.py      files of any length, and files just past each limit

What results are compared with
    published.py        published prices and quantizers
    references.py       European prices and Greeks from Sobol paths
    baselines.py        a k-means lattice, a binomial tree, and Black and Scholes's formula
    rival_pricers.py    finite differences, quadrature and regression
    highs.py            the assignment step by HiGHS
    textbook_sddp.py    the textbook loop of SDDP

The cases of benchmarks/benchmark.py
    timings.py          times one case
    stage_timings.py    one stage problem, and a batch of them
    lattice_timings.py  lattices of everyday size
    large_timings.py    wide lattices and long ones
    job_timings.py      a whole job of the command
    clock.py            the clock, which each timed method starts itself
    launches.py         counts the operations and waits that a GPU would feel
"""
