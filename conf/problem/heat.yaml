# The paper's heat equation, with its weights on the soft conditions.
name: heat
d: 10
space: {x: {count: d, range: [0, 1]}}
time: {t: [0, 1]}
equation: diff(u, t) = laplace(u)/4
conditions:
  - {where: boundary, holds: u = exact, weight: 10}
  - {where: t = 0, holds: u = exact, weight: 5}
exact: exp(-pi**2*t)*sum(sin(2*pi*x[m]) for m in range(1, d + 1))
