#!/usr/bin/env bash
# sbatch --ntasks=16 jobs/reduce.sbatch MODEL ROM.h5 --order 20 [options of parlyap reduce]
# Checkpoints to ROM.h5.ckpt. Shortly before its time limit it stops, and requeues itself.
#SBATCH --job-name=parlyap-reduce
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
: "${PARLYAP_JOBS:=$SLURM_SUBMIT_DIR/jobs}"  # SLURM runs a copy of this script
. "$PARLYAP_JOBS/site.sh" && . "$PARLYAP_JOBS/requeue.sh" || exit 1
: "${1:?give the MODEL}" "${2:?give the output file}"

launch_or_requeue reduce "$@"
