first_seed: 1000  # the solver was tuned on seeds under 1000
problems: 160
