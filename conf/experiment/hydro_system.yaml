# A made-up hydro-thermal system. Quantities are GWh, a month where they are flows, and costs are per GWh.
discount: 0.995   # for one month
spill_cost: 0.001
deficit_tiers:    # what it costs to leave each share of a region's demand unmet
  - {share: 0.1, cost: 500}
  - {share: 0.9, cost: 2000}
regions:          # `name` is the column of its inflows, and `demand` runs from January
  - name: north
    capacity: 3000
    initial_storage: 1500
    turbine_capacity: 1100
    demand: [900, 880, 820, 760, 720, 700, 700, 720, 760, 820, 880, 900]
    thermal:
      - {least: 50, most: 150, cost: 30}
      - {least: 0, most: 120, cost: 75}
      - {least: 0, most: 100, cost: 160}
  - name: south
    capacity: 1200
    initial_storage: 700
    turbine_capacity: 650
    demand: [560, 550, 540, 560, 600, 660, 700, 700, 640, 580, 550, 560]
    thermal:
      - {least: 0, most: 140, cost: 45}
      - {least: 0, most: 100, cost: 110}
      - {least: 0, most: 60, cost: 240}
exchanges:        # between regions, numbered from 0; a higher number is a hub with no demand
  - {from: 0, to: 1, most: 150, cost: 1}
  - {from: 1, to: 0, most: 150, cost: 1}
