#!/bin/bash
# sbatch slurm/cpu.sbatch config.toml
# A CPU job that checkpoints when it is warned or pre-empted, and requeues itself until done.
# Activate the venv first, and add your --account and --partition. If kszhpc-doctor asks for
# `srun --mpi=X`, export SLURM_MPI_TYPE=X.
#SBATCH --job-name=kszhpc
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# With --wait, srun gives up on a lost node five minutes after the other ranks have ended.
export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
srun --wait=300 kszhpc-map --set cluster.device=cpu "$@" &
step=$!
trap 'kill -USR1 $step' USR1
trap 'ended=1' TERM  # Slurm is ending the job, and decides itself whether to requeue it
while kill -0 $step 2>/dev/null; do wait $step; done
wait $step
status=$?

if ((status == 75)) && [[ -z ${ended:-} ]]; then
    # In an array, one task's SLURM_JOB_ID stands for all of them.
    task=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
    scontrol requeue "${task:-$SLURM_JOB_ID}"
fi
exit $status
