# A silicon chip on a steel plate, in plastic. How hot does it get, for any power, plastic and cooling?
space: {x: [0, 0.02], y: [0, 0.005]}
parameters: {power: [1e8, 3e8], plastic: [0.5, 3], h: {distribution: loguniform, range: [2e3, 2e4]}}
define:
  chip: 1 if 0.006 < x < 0.01 and 0.002 < y < 0.003 else 0
  k: 15 if y < 0.002 else 150*chip + plastic*(1 - chip)
equation: -div(k*grad(T)) = power*chip
conditions:
  - {where: y = 0, holds: -k*dn(T) = h*(T - 25)}
  - {where: boundary, holds: dn(T) = 0}
