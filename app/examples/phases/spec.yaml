# A three-phase feeder from OpenDSS, with a regulator and a limit on unbalance. It needs flexwright[opendss].
format: 1
horizon: {steps: 24, step: 1h, start: "2026-06-10 12:00"}
feeder:
  source: feeder.dss
  load_scale: {file: day.csv, column: load}
  voltage_pu: [0.95, 1.05]
  max_unbalance: 0.015
tariff: {buy_per_kwh: {file: day.csv, column: price}, sell_per_kwh: 0.05}
devices:
  cars: {type: ev, sessions: sessions.csv}
  roofs: {type: renewable, bus: farm.2, forecast_kw: {file: day.csv, column: sun, scale: 600}}
  storage: {type: battery, bus: village, capacity_kwh: 600, max_kw: 200, efficiency: 0.95, initial_kwh: 200}
