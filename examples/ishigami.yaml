# The Ishigami function as the integral of a solution. Its Sobol indices are known in closed form.
space: {x: [0, 1]}
parameters: {xi: {count: 3, range: [-pi, pi]}}
define:
  q: sin(xi[1]) + 7*sin(xi[2])**2 + 0.1*xi[3]**4*sin(xi[1])
equation: -laplace(u) = 12*q
conditions:
  - {where: boundary, holds: u = 0}
exact: 6*x*(1 - x)*q
