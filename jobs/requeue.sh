# Sourced by the job scripts that resume from a checkpoint.

: "${PARLYAP_GRACE:=240}"  # seconds after the warning; less than the 300 in the scripts' --signal

# launch_or_requeue COMMAND MODEL OUTPUT ARGUMENTS...: run it, and requeue if time runs out.
launch_or_requeue() {
    local command=$1 model=$2 output=$3 checkpoint=$3.ckpt warned= watchdog= status before
    shift 3
    before=$(stat -c %s "$checkpoint" 2>/dev/null)
    launch "$(allocated_ranks)" "$command" "$model" -o "$output" --checkpoint "$checkpoint" "$@" &
    local launcher=$!
    # srun and mpirun pass the warning on. It is heard only between steps, so a long one is cut.
    trap 'warned=yes; kill -USR1 $launcher 2>/dev/null
          { sleep "$PARLYAP_GRACE"; kill -TERM $launcher; } >/dev/null 2>&1 & watchdog=$!' USR1
    while true; do
        wait $launcher  # returns early when the trap runs
        status=$?
        kill -0 $launcher 2>/dev/null || break
    done
    [ -z "$watchdog" ] || kill $watchdog 2>/dev/null

    case $status:$warned in
        0:* | 2:* | 3:*) ;;  # it has finished, one way or another
        75:* | *:yes)
            if [ "$(stat -c %s "$checkpoint" 2>/dev/null)" = "$before" ] &&
                [ "${SLURM_RESTART_COUNT:-0}" -gt 0 ]; then
                echo "the checkpoint has not grown in this job: submit it with a longer --time" >&2
            else
                echo "requeueing job $SLURM_JOB_ID"
                scontrol requeue "$SLURM_JOB_ID"
            fi
            ;;
    esac
    exit $status
}
