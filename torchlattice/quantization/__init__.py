"""One stage of a lattice: find nodes close to the samples, such that each parent's expected node is its forward.

Start with `problem`, which states the mathematics and the symbols that the whole package uses. From the top down:

    quantize, layer    the public function and its `nn.Module`
    solvers/           the solver interface, the default solver, and the paper's three algorithms
    derivatives/       the gradient of a solution, from its optimality conditions
    feasibility/       making nodes and transitions hold the forwards exactly
    solution           what a solver returns
    stationarity       how far a solution is from a stationary point
    programs/          the exact linear and quadratic programs that arise for fixed nodes or fixed assignments
    kmeans             first guesses at the nodes, which ignore the forwards
    coordinates        changes of coordinates that take the user's units out of the arithmetic
    problem, plan      the problem, and the assignments of samples to nodes
    batches            masks and row numbers for a batch of problems, which is what `...` in a shape stands for
"""
