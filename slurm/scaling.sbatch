#!/bin/bash
# sbatch slurm/scaling.sbatch configs/paper.toml
# A strong and a weak sweep inside one allocation. Submitting it again skips the finished points.
# For GPUs, add `#SBATCH --gpus-per-task=1` and pass `--set cluster.device=gpu`.
#SBATCH --job-name=kszhpc-scaling
#SBATCH --ntasks=12
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00

ranks=()
for count in 1 2 3 4 6 12 20 30 60; do
    ((count <= SLURM_NTASKS)) && ranks+=("$count")
done
kszhpc-scaling run "$@" --sweep strong weak --ranks "${ranks[@]}" --output scaling
