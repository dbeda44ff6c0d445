name: mean_reverting
curve: null  # {column: [market forward for stage 1, 2, ...]}
