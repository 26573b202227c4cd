# Hydra's submitit launcher with room for one ttgn run per job. A job that times out is requeued, and resumes.
defaults:
  - submitit_slurm

cpus_per_task: 2
mem_gb: 10
timeout_min: 60
max_num_timeout: 10
