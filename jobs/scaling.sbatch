#!/usr/bin/env bash
# sbatch --ntasks=64 jobs/scaling.sbatch MODEL TIMES.jsonl [options of parlyap solve]
# Solves on all ranks, then on half as many, and so on, and writes a line of JSON for each.
#SBATCH --job-name=parlyap-scaling
#SBATCH --time=02:00:00
set -u
: "${PARLYAP_JOBS:=$SLURM_SUBMIT_DIR/jobs}"  # SLURM runs a copy of this script
. "$PARLYAP_JOBS/site.sh" || exit 1
model=${1:?give the MODEL} table=${2:?give the output file}
shift 2
scratch=$table.$SLURM_JOB_ID.h5
trap 'rm -f "$scratch"' EXIT

for ((ranks = $(allocated_ranks); ranks >= 1; ranks /= 2)); do
    (launch $ranks solve "$model" -o "$scratch" --json "$@") >>"$table" || exit
done
