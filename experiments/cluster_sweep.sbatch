#!/bin/bash
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=1
#SBATCH --time=01:00:00
#SBATCH --requeue

# The file must be on a file system that all nodes share. A requeued job resumes from it.
srun python experiments/cluster_sweep.py results/cluster.nc
