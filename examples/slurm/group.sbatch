#!/usr/bin/env bash
#SBATCH --job-name=rsdcm-group
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=8:00:00
# The group job that submit.sh starts. Add --formula here. It refits every scan under a study model.
rsdcm-bids "$1" "$2" group
