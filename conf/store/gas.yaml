# A made-up gas store, in the units that the price is for. Copy this file for your own, or set its keys as store.KEY.
name: gas
price: null             # the lattice's variable that is the gas price; needed if there are several
capacity: 1000000
initial: 200000         # in store today
final: 200000           # the least at the last stage; more is worth nothing
least: []               # [[when, the least in store]]; `when` is a date, a day of each year such as 11-01, or a stage

# Ratchets: [[share of the capacity in store, the most a day]], with straight lines between. One number also serves.
injection: [[0, 9000], [0.6, 8000], [1, 4000]]
withdrawal: [[0, 6000], [0.4, 14000], [1, 16000]]

injection_loss: 0.015   # of what is bought
withdrawal_loss: 0.005  # of what is taken out
daily_loss: 0.00002     # of what is in store
injection_cost: 0.1     # for each unit put in
withdrawal_cost: 0.05   # for each unit taken out
interest: 0.03          # a year, continuously compounded

days: null              # in a step; needed only with paths.file
tolerance: 0.001        # of the value
seconds: null           # a limit on solving
