"""The default solver: an augmented Lagrangian on smoothed assignments. It is not in the paper.

For fixed nodes, the best assignment sends each sample to the node nearest to f_kj + s_k, where the shift s_k is the
multiplier of parent k's forward. So the unknowns are the nodes and the shifts alone. Two changes make that problem
smooth, and keep it finite while a forward is still outside the nodes' hull. With its samples centred on its forward,
parent k is worth

    max over s of   mean_j softmin_i |f_kj + s - F_i|^2  -  |s|^2  -  mu |s - s_k'|^2.

- The soft minimum has a temperature: a sample is shared in proportion to exp(-distance^2 / temperature).
- The proximal term holds the shift near s_k', its value after the last round. At the maximum the forward error is
  -mu (s - s_k'), so 1 / mu is the penalty of the method of multipliers.

A round minimises the weighted sum of these values over the nodes, and then makes the shifts the next s'. From round
to round the temperature and mu fall.

A problem is hard when the nodes can hardly surround the forwards. It shows as a forward or bound that is still loose
after the opening rounds. Its penalty is then tightened, and from there on each parent with a long shift is "warmed": it
gets a temperature in proportion to that shift, for the reason that `kernels/base.py` gives.

From the top down:

    solver       `AugmentedLagrangian`: what it does for `quantize`, for a temperature and for a lattice
    batch        the same for a batch of problems at once, for `Quantizer`
    starts       how many starts, their first nodes, and the race that picks those to follow to their ends
    finish       making the search's end exact, for `quantize`
    annealing    the one loop over rounds, and how it goes on when a problem is hard
    newton       the float64 polish at a temperature
    schedules    the table of rounds, and what each is for
    search       one round: descent on the nodes, then the update of the multipliers
    descent      that descent, for one problem and for a batch
    function     what it minimises
    kernels/     the inner maximum over the shifts, in torch or compiled; nearly all the time goes here
    lbfgs        the quasi-Newton direction; `compiled_lbfgs` is the same for the compiled kernel
"""
