"""From a process, or from its paths, to a lattice: one stage problem after another. From the top down:

build, from_paths    the two public functions
given_paths          from a user's array to paths that begin today, or to an error or a warning with the remedy
axes                 which axis of that array holds paths, steps and variables
matched, paper       the constructions: "matched" and "means", and the paper's steps A-J
stages               the loop that all of them share: solve a stage, correct its bonds, differentiate it, keep it
solving              from samples to a problem, and from that to nodes: by the checkpoint, intervals or the solver
line/                a stage in one variable, where cells are intervals; it leaves what does not suit it to the next
one_stage            from a solver's draft to a stage with exact forwards, the right variance and no rare node
gradients            the derivatives of a stage: probability flows between the nodes, and the nodes spread out
shortfalls, fitted   notes on where the lattice missed its aims; the dates and warnings that a history gives it
variance             variance matching
bonds                under `forward: bond`, the rates' means and the correction that makes the bonds exact
tails                compressing a variable whose variance lies too far out to be matched
sampling             stepping a process from each node, and choosing the samples that its hidden state goes on from
settings             what a construction is, and what all the stages of a build share
sizes, checkpoint    how many nodes and samples a stage gets; finished stages on disk
"""
