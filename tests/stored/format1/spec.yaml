format: 1
horizon: {steps: 2, step: 30min, start: 2025-07-15T12:00, timezone: Europe/Berlin}
feeder: {source: ieee33, model: lindistflow, slack_pu: 1.01, load_scale: 0.4, voltage_pu: [0.95, 1.05]}
tariff: {buy_per_kwh: {file: prices.csv, column: price, scale: 0.001}, sell_per_kwh: 0.02, loss_per_kwh: 0.1}
devices:
  hall: {type: building, bus: [7, 8], capacity_kwh_per_c: 150, resistance_c_per_kw: 0.04, cop: 3.6, max_kw: 150,
         q_per_p: 0.2, comfort_c: [22, 26], initial_c: 26, outdoor_c: 33, gains_kw: 50}
  solar: {type: renewable, bus: 18, forecast_kw: [1500, 1200]}
  cell: {type: battery, bus: 17, capacity_kwh: 100, max_kw: 50, efficiency: 0.95, initial_kwh: 50, final_kwh: 50}
  engine: {type: generator, bus: 14, p_kw: [0, 100], q_kvar: [-50, 50], cost_per_kwh: 0.15}
  homes: {type: ensemble, bus: 20, replaces_load: true, levels: [0.5, 1.5], transitions: [[0.7, 0.3], [0.4, 0.6]]}
forecast_error: {std: 0.1}
risk: {epsilon: 0.05, scope: individual, method: gaussian, draws: 500}
variables: {spare: {size: 2, lower: [1, 2], upper: 5}}
constraints: {reserve: cell.p_kw + spare <= 40}
objective: {minimize: sum(spare)}
verify: {repair: false}
solve: {effort: exact, gap: 0.000001, time_limit_s: 60}
