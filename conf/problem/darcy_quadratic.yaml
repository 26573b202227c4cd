# The paper's Darcy problem with a permeability that is quadratic in the parameters.
name: darcy_quadratic
d: 3
d_xi: 25
space: {x: {count: d, range: [0, 1]}}
parameters: {xi: {count: d_xi, range: [-1, 1]}}
define:
  w: 1/sum(1/k**2 for k in range(1, d_xi + 1))
  psi: prod(cos(pi*x[m]) for m in range(1, d + 1))
  kappa: (1 + 0.5*psi*sum(w/j**2*xi[j] for j in range(1, d_xi + 1)))**2
equation: -div(kappa*grad(u)) = -div(kappa*grad(exact))
conditions:
  - {where: boundary, holds: u = 0}
exact: >-
  prod(sin(pi*x[m]) for m in range(1, d + 1))*prod(1 + 0.4*w/j**2*xi[j] for j in range(1, d_xi + 1))
  + 0.25*prod(sin(2*pi*x[m]) for m in range(1, d + 1))*prod(1 - 0.4*w/j**2*xi[j] for j in range(1, d_xi + 1))
