# A soliton that circles a ring at speed 4, and so is equally hard at all times. Its tails meet at 2e-8.
options: {T: 2}
space: {x: [-10, 10]}
time: {t: [0, T]}
equation: diff(u, t) + 6*u*diff(u, x) + diff(u, x, 3) = 0
periodic: [x]
conditions:
  - {where: t = 0, holds: u = 2/cosh(x)**2}
