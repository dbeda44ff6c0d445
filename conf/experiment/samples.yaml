# The made-up files of torchlattice/samples.
seed: 0  # of the prices; the inflows are those of the hydro experiment, and the forward curve is fixed
