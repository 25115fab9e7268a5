#!/usr/bin/env bash
# sbatch jobs/reduce.sbatch MODEL ROM.h5 --order 20 [options of parlyap reduce]
#SBATCH --job-name=parlyap-reduce
#SBATCH --ntasks=2
#SBATCH --time=02:00:00
set -u
: "${PARLYAP_JOBS:=$SLURM_SUBMIT_DIR/jobs}"  # SLURM runs a copy of this script
. "$PARLYAP_JOBS/site.sh" || exit 1
model=${1:?give the MODEL} output=${2:?give the output file}
shift 2

launch "$SLURM_NTASKS" reduce "$model" -o "$output" "$@"
