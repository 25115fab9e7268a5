# Sourced by the job scripts.

# ======================== SITE SETTINGS: edit here and nowhere else ========================
# Give the partition and the account to sbatch (-p, -A), or export SBATCH_PARTITION and
# SBATCH_ACCOUNT.

# module load openmpi petsc slepc python      # what was loaded when scripts/setup ran
: "${PARLYAP:=$PARLYAP_JOBS/../.venv/bin/parlyap}"
: "${PARLYAP_LAUNCHER:=srun --mpi=pmix}"      # or: mpirun
# ===========================================================================================

export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
export SRUN_CPUS_PER_TASK=$OMP_NUM_THREADS  # srun of SLURM 22.05 to 23.02 does not inherit it

# SLURM_NTASKS is not always set. The tasks on each node are, as in 64(x7),32.
allocated_ranks() {
    local sum=${SLURM_TASKS_PER_NODE//(x/*}
    sum=${sum//)/}
    echo $((${sum//,/+}))
}

# launch RANKS ARGUMENTS...: become parlyap on so many ranks.
launch() {
    local ranks=$1
    shift
    exec $PARLYAP_LAUNCHER -n "$ranks" "$PARLYAP" "$@"
}
