weekly_years: 30
horizons: {month: 12, week: 52}  # the steps of each length that the choice is for
seeds: [0, 1, 2, 3, 4]
years: [1, 10]  # of quarter-hours, which are read and fitted; [] for none
repeats: 3  # the least processor time counts
