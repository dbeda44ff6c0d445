# Time and memory of read_history as files grow, and refusals past each limit. Each runs in a fresh process.
rows: [10000, 100000]  # of five series; 10,000 days are forty years of trading
formats: [csv, continental, long, parquet, xlsx]  # continental: semicolons, decimal commas, UTF-16, gzip
years: [1, 10]         # of quarter-hours in local time, with both changes of the clock; [] for none
repeats: 3             # the least processor time counts
limits: null           # all, or a list of: file, gzip, zip, xlsx, parts, columns, rows, cells, parquet, array, lattice
cap_gb: 2              # on the address space while refusing (Linux only)
