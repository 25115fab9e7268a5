#!/usr/bin/env bash
# sbatch --ntasks=16 jobs/solve.sbatch MODEL OUT.h5 [options of parlyap solve]
# Checkpoints to OUT.h5.ckpt. Shortly before its time limit it stops, and requeues itself.
#SBATCH --job-name=parlyap-solve
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
: "${PARLYAP_JOBS:=$SLURM_SUBMIT_DIR/jobs}"  # SLURM runs a copy of this script
. "$PARLYAP_JOBS/site.sh" && . "$PARLYAP_JOBS/requeue.sh" || exit 1
: "${1:?give the MODEL}" "${2:?give the output file}"

launch_or_requeue solve "$@"
