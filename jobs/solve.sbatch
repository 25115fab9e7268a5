#!/usr/bin/env bash
# sbatch jobs/solve.sbatch MODEL OUT.h5 [options of parlyap solve]
# Checkpoints to OUT.h5.ckpt. Shortly before its time limit it stops, and requeues itself.
# The warning must come earlier than the longest step takes.
#SBATCH --job-name=parlyap-solve
#SBATCH --ntasks=2
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
: "${PARLYAP_JOBS:=$SLURM_SUBMIT_DIR/jobs}"  # SLURM runs a copy of this script
. "$PARLYAP_JOBS/site.sh" || exit 1
model=${1:?give the MODEL} output=${2:?give the output file}
shift 2

launch "$SLURM_NTASKS" solve "$model" -o "$output" --checkpoint "$output.ckpt" "$@" &
launcher=$!
warned=
trap 'warned=yes; kill -USR1 $launcher 2>/dev/null' USR1  # srun and mpirun pass it on
while true; do
    wait $launcher  # returns early when the trap runs
    status=$?
    kill -0 $launcher 2>/dev/null || break
done

# A warning that comes before parlyap listens for it kills the ranks instead.
if [ $status = 75 ] || { [ -n "$warned" ] && [ $status -gt 128 ]; }; then
    echo "requeueing job $SLURM_JOB_ID"
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
