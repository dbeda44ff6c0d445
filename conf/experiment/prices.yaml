puts: 20  # how many of Longstaff and Schwartz's puts
put_nodes: 100
max_calls: 2  # how many of Andersen and Broadie's max-calls: on two assets, then on five
max_call_nodes: 200
samples: null  # per parent; null: build's default
paths: 100000  # fresh ones, on which each policy is tried
seed: 0
