format: 1
horizon: {steps: 8, step: 1h}
feeder: {source: ieee33, load_scale: 0.4, voltage_pu: [0.95, 1.05]}
tariff: {buy_per_kwh: [0.06, 0.05, 0.05, 0.08, 0.25, 0.30, 0.20, 0.08]}
devices:
  offices: {type: building, bus: [8, 18, 25, 32], comfort_c: [22, 26], initial_c: 25, outdoor_c: 33, gains_kw: 80,
            capacity_kwh_per_c: 150, resistance_c_per_kw: 0.04, cop: 3.6, max_kw: 200}
