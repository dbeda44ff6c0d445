name: schwartz
curve: null  # {column: [market forward for stage 1, 2, ...]}
