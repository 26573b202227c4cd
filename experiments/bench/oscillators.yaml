# The gallery's oscillator_64d, in any dimension.
options: {d: 16}
space: {q: {count: d, range: [-7, 7]}}
eigenvalue: {name: E, count: 3}
define:
  coupling: 0.05*(sum(q[j] for j in range(1, d + 1))**2 - sum(q[j]**2 for j in range(1, d + 1)))
equation: sum(sqrt(j/2)/2*(q[j]**2*u - diff(u, q[j], 2)) for j in range(1, d + 1)) + coupling*u = E*u
conditions:
  - {where: boundary, holds: u = 0}
