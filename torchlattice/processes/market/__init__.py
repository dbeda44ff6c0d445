"""Market conventions, which hold whatever the model.

`schedule.py` reads lengths of time such as 3M, and gives the dates of the stages. `columns.py` reads the user's
description of each column: price or rate, its bounds and its forward rule. `yield_curve.py` makes a curve of the
rates of one currency, and `forward_rules.py` computes each variable's forward from those curves.
`bonds.py` turns rates into the prices of their bonds. `rates.py` says what a lattice keeps of its market, which is
either those rules or `hull_white_curve.py`.
`forward_curve.py` reads quoted forwards for power and gas, turns them into stage means, and checks their dates.
"""
