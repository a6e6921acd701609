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

export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
srun kszhpc-map --set cluster.device=cpu "$@" &
step=$!
trap 'kill -USR1 $step' USR1
trap 'ended=1' TERM  # Slurm is ending the job, and decides itself whether to requeue it
while kill -0 $step 2>/dev/null; do wait $step; done
wait $step
status=$?

if ((status == 75)) && [[ -z ${ended:-} ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
