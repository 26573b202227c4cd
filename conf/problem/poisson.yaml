# The paper's Poisson problem. Its solution has CP rank K and TT rank 2.
name: poisson
d: 25
K: 32
requires:
  K must be a power of two, so at least 1: 1 <= K
  K must be a power of two, such as 4, 8, 16 or 32: K = 2**round(log2(K))
  K is too large for d, which must be at least 2*log2(K): 2*log2(K) <= d
space: {x: {count: d, range: [0, 1]}}
define:
  q: round(log2(K))
equation: -laplace(u) = -laplace(exact)
conditions:
  - {where: boundary, holds: u = 0}
exact: >-
  prod(sin(pi*x[2*l - 1])*sin(pi*x[2*l]) + sin(2*pi*x[2*l - 1])*sin(2*pi*x[2*l]) for l in range(1, q + 1))
  *prod(sin(pi*x[m]) for m in range(2*q + 1, d + 1))/sqrt(K)
