# The sweeps behind the paper's figures. Each is `ttgn -m` with `overrides`, and then one protocol's own:
#   full    the paper's: ten seeds (one for Poisson) at full length
#   subset  what docs/reproduction.md reports
#   quick   fewer seeds and steps, for a look at the figures
# A protocol that a sweep does not list skips it.
# `seconds` is one step's cost on two CPU cores.
poisson_tt2:
  overrides: problem=poisson preset=paper problem.K=4,8,16,32 arch=tt rank=2
  seconds: 0.08
  full: {seeds: 1, steps: 1000}
  subset: {seeds: 1, steps: 1000}
  quick: {seeds: 1, steps: 100}
poisson_cp4:
  overrides: problem=poisson preset=paper problem.K=4,8,16,32 arch=cp rank=4
  seconds: 0.13
  full: {seeds: 1, steps: 1000}
  subset: {seeds: 1, steps: 1000}
  quick: {seeds: 1, steps: 100}
poisson_tt3:
  overrides: problem=poisson preset=paper problem.K=4,8,16,32 arch=tt rank=3
  seconds: 0.35
  full: {seeds: 1, steps: 1000}
  subset: {seeds: 1, steps: 200}
  quick: {seeds: 1, steps: 30}
poisson_cp9:
  overrides: problem=poisson preset=paper problem.K=4,8,16,32 arch=cp rank=9
  seconds: 0.9
  full: {seeds: 1, steps: 1000}
  subset: {seeds: 1, steps: 200}
  quick: {seeds: 1, steps: 40}
heat_gn:
  overrides: problem=heat preset=paper
  seconds: 0.25
  full: {seeds: 10, steps: 500}
  subset: {seeds: 3, steps: 500}
  quick: {seeds: 2, steps: 100}
darcy_affine_gn:
  overrides: problem=darcy_affine preset=paper
  seconds: 1.2
  full: {seeds: 10, steps: 200}
  subset: {seeds: 3, steps: 200}
  quick: {seeds: 2, steps: 30}
darcy_quadratic_gn:
  overrides: problem=darcy_quadratic preset=paper
  seconds: 0.4
  full: {seeds: 10, steps: 200}
  subset: {seeds: 3, steps: 200}
  quick: {seeds: 2, steps: 40}
heat_adam:
  overrides: problem=heat preset=paper optimizer=adam
  seconds: 0.017
  full: {seeds: 10, steps: 50000}
  subset: {seeds: 1, steps: 50000}
  quick: {seeds: 1, steps: 2000}
darcy_quadratic_adam:
  overrides: problem=darcy_quadratic preset=paper optimizer=adam
  seconds: 0.03
  full: {seeds: 10, steps: 50000}
  subset: {seeds: 1, steps: 50000}
  quick: {seeds: 1, steps: 1000}
darcy_affine_adam:
  overrides: problem=darcy_affine preset=paper optimizer=adam
  seconds: 0.15
  full: {seeds: 10, steps: 50000}
  quick: {seeds: 1, steps: 200}
defaults:
  overrides: problem=poisson,heat,darcy_affine,darcy_quadratic
  seconds: 0.4
  full: {seeds: 10}
  subset: {seeds: 3}
  quick: {seeds: 2}
