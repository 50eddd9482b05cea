# Two wind turbines and flexible cooling under one joint chance constraint per hour.
format: 1
horizon: {steps: 24, step: 1h}
feeder:
  source: ieee13
  model: lindistflow
  load_scale: {file: day.csv, column: load}
  voltage_pu: [0.95, 1.05]
tariff:
  buy_per_kwh: {file: day.csv, column: buy}
  sell_per_kwh: {file: day.csv, column: buy, scale: 0.3}
devices:
  offices:
    type: building
    bus: [633, 645, 646, 670, 671, 675, 680]
    capacity_kwh_per_c: 200
    resistance_c_per_kw: 0.03
    cop: 3.6
    max_kw: 200
    q_per_p: 0.2
    comfort_c: [24, 28]
    initial_c: 27
    outdoor_c: {file: day.csv, column: outdoor_c}
    gains_kw: {file: day.csv, column: gains_kw}
  wind1: {type: renewable, bus: 670, forecast_kw: {file: day.csv, column: wind_kw}}
  wind2: {type: renewable, bus: 680, forecast_kw: {file: day.csv, column: wind_kw, scale: 1.2}}
forecast_error: {samples: errors.csv}
risk: {epsilon: 0.05, method: svc}  # `method: auto` is cheaper, and certified
