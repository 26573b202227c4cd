# @package _global_
# The settings of Korolev and Eigel, for their four problems and either optimizer.
paper:
  poisson: {widths: [64, 64], nodes: 32, damping: 1.0e-5, gn: 1000, adam: 50000}
  heat: {widths: [128, 128, 128, 128], nodes: 32, damping: 1.0e-4, gn: 500, adam: 50000}
  darcy_affine: {widths: [128, 128, 128], nodes: 64, damping: 1.0e-4, gn: 200, adam: 50000}
  darcy_quadratic: {widths: [128, 128, 128], nodes: 64, damping: 1.0e-4, gn: 200, adam: 50000}

tol: 0
scaling: false
adapt: false
error_points: 256
core:
  widths: ${paper.${problem.name}.widths}
  activation: tanh
  init: uniform
  normalise_input: false
grid:
  name: random
  nodes: ${paper.${problem.name}.nodes}
optimizer:
  steps: ${paper.${problem.name}.${optimizer.name}}
  start: random
  weights: all
  damping: ${paper.${problem.name}.damping}
  line_search: logarithmic
