# Nonlinear, with the viscosity as a parameter. Target error 1e-7.
space: {x: [0, 1]}
time: {t: [0, 1]}
parameters: {nu: [0.05, 0.2]}
equation: diff(u, t) + u*diff(u, x) = nu*diff(u, x, 2)
conditions:
  - {where: boundary, holds: u = 0}
  - {where: t = 0, holds: u = 2*nu*pi*sin(pi*x)/(2 + cos(pi*x))}
exact: 2*nu*pi*exp(-pi**2*nu*t)*sin(pi*x)/(2 + exp(-pi**2*nu*t)*cos(pi*x))
