# A lognormal permeability. The parameters are standard normal, cut at `cut` deviations. No closed form.
name: darcy_lognormal
d_xi: 8
sigma: 0.3
cut: 4
suggested: {rank: auto, error_tol: 5e-3}
space: {x: {count: 2, range: [0, 1]}}
parameters: {xi: {count: d_xi, distribution: normal, mean: 0, std: 1, cut: cut}}
define:
  a: exp(sigma*sum(xi[j]*sin(j*pi*x[1])*sin(j*pi*x[2])/j**2 for j in range(1, d_xi + 1)))
equation: -div(a*grad(u)) = 1
conditions:
  - {where: boundary, holds: u = 0}
