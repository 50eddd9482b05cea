format: 1
horizon: {steps: 4, step: 1h}
rolling: {window: 3, every: 2}
tariff: {buy_per_kwh: [0.1, 0.3, 0.15, 0.4]}
devices:
  home: {type: load, p_kw: {forecast: [2, 3, 2, 4], actual: [2, 4, 1, 5]}}
  cell: {type: battery, capacity_kwh: 4, max_kw: 2, efficiency: 0.95, initial_kwh: 1}
