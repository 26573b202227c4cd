app_name: ttgn
header: ""
footer: ""
template: |
  ttgn solves high-dimensional and parametric PDEs with a tensor train of small networks.

  Commands
    ttgn problem=darcy_affine arch=tt rank=2        solve a built-in problem
    ttgn problem_file=my_pde.yaml tol=1e-6          solve your own
    ttgn -m problem=heat rank=2,3 'seed=range(10)'  sweep
    ttgn check FILE                                 show how a problem file is understood
    ttgn resume RUN [steps=N]                       finish or extend a run
    ttgn eval RUN points.csv                        print the CSV with a column u added
    ttgn stats RUN [x=0.5 y=0.5]                    mean, deviation and Sobol indices
    ttgn report FOLDER                              tables and figures of a sweep

  Choices (group=option; the defaults are darcy_affine, tt, mlp, gauss, gn, none)
  $APP_CONFIG_GROUPS
  Common keys
    rank=2 | [2,3,2] | auto    one rank, one per bond, or grown until tol
    tol=1e-9                   the relative residual at which a run has converged
    steps=N  seed=0  memory_gb=8
    problem.d  problem.K  problem.d_xi    sizes of the built-in problems
    core.size  core.widths  grid.nodes    resolution, automatic by default
    optimizer.solver=dense     the paper's linear solver
    hydra.run.dir=DIR  hydra.sweep.dir=DIR    where to write; under outputs/ by default

  Add --cfg job to a command to see all its keys. Exit status: 0 finished, 1 failed, 2 bad input.
