format: 1
horizon: {steps: 3, step: 1h, start: "2026-06-10 12:00"}
feeder: {source: master.dss, load_scale: [0.4, 1, 0.7], voltage_pu: [0.95, 1.05], max_unbalance: 0.01}
tariff: {buy_per_kwh: [0.1, 0.3, 0.2]}
devices:
  cars: {type: ev, sessions: sessions.csv}
  roof: {type: renewable, bus: end.2, forecast_kw: [100, 400, 0]}
