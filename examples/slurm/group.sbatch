#!/usr/bin/env bash
#SBATCH --job-name=rsdcm-group
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=2:00:00
# The group job that submit.sh starts. Add --covariates here.
rsdcm-bids "$1" "$2" group
