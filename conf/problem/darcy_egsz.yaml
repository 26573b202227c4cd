# The benchmark of Eigel, Gittelson, Schwab and Zander, with d_xi modes. No closed form.
name: darcy_egsz
d_xi: 20
suggested: {rank: auto, error_tol: 5e-3}
space: {x: {count: 2, range: [0, 1]}}
parameters: {xi: {count: d_xi, range: [-1, 1]}}
define:
  a: >-
    1 + 0.547*sum(xi[m]/m**2
    *cos(2*pi*(m - floor(sqrt(0.25 + 2*m) - 0.5)*floor(sqrt(0.25 + 2*m) + 0.5)/2)*x[1])
    *cos(2*pi*(floor(sqrt(0.25 + 2*m) - 0.5)*floor(sqrt(0.25 + 2*m) + 2.5)/2 - m)*x[2])
    for m in range(1, d_xi + 1))
equation: -div(a*grad(u)) = 1
conditions:
  - {where: boundary, holds: u = 0}
