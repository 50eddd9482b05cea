# Offices pre-cool on solar power before the evening peak, against a voltage floor.
format: 1
horizon: {steps: 24, step: 1h}
feeder:
  source: ieee33
  load_scale: {file: day.csv, column: load}
  voltage_pu: [0.95, 1.05]
tariff:
  buy_per_kwh: {file: day.csv, column: price}
  sell_per_kwh: 0.02
devices:
  offices:
    type: building
    bus: [8, 14, 18, 25, 30, 32]
    capacity_kwh_per_c: 150
    resistance_c_per_kw: 0.04
    cop: 3.6
    max_kw: 150
    comfort_c: [22, 26]
    initial_c: 25
    outdoor_c: {file: day.csv, column: outdoor_c}
    gains_kw: {file: day.csv, column: gains_kw}
  solar: {type: renewable, bus: [18, 33], forecast_kw: {file: day.csv, column: sun, scale: 900}}
  storage: {type: battery, bus: 17, capacity_kwh: 1500, max_kw: 500, efficiency: 0.95, initial_kwh: 500}
