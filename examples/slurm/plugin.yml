# For --use-plugin. Each extraction, fit, refit and report becomes a job with these options.
plugin: SLURM
plugin_args:
  sbatch_args: --time=1:00:00 --mem=2G
  max_jobs: 100
