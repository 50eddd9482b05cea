# Plain algebra: a product mix with whole batches and uncertain machine hours.
format: 1
variables:
  batches: {size: 3, lower: 0, upper: 40, integer: true}
random:
  hours: {mean: [2, 3, 1.5], cov: [[0.09, 0.03, 0], [0.03, 0.25, 0], [0, 0, 0.04]]}
constraints:
  storage: sum(batches) <= 60
  machine: {require: "hours @ batches <= 150", epsilon: 0.05, method: gaussian}
objective: {maximize: "[30, 48, 20] @ batches"}
