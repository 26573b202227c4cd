# The paper's Darcy problem with a permeability that is affine in the parameters.
name: darcy_affine
d: 3
d_xi: 25
space: {x: {count: d, range: [0, 1]}}
parameters: {xi: {count: d_xi, range: [-1, 1]}}
define:
  kappa: 1 + 0.1*sum(xi[j]/j*prod(cos(pi*j*x[m]) for m in range(1, d + 1)) for j in range(1, d_xi + 1))
equation: -div(kappa*grad(u)) = -div(kappa*grad(exact))
conditions:
  - {where: boundary, holds: u = 0}
exact: prod(sin(pi*x[m]) for m in range(1, d + 1))*(1 + sum(xi[j] for j in range(1, d_xi + 1)))
