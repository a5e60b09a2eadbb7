#!/bin/bash
# JAX gives each task the one GPU that has its number on the node, so the two counts must agree.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=2
#SBATCH --gpus-per-node=2
#SBATCH --cpus-per-task=4
#SBATCH --mem=32G
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

# --requeue covers a failed node or a preemption. At the time limit the job has to requeue itself.
trap 'scontrol requeue "$SLURM_JOB_ID"' USR1

# The file must be on a file system that all nodes share. A requeued job resumes from it.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" python experiments/cluster_sweep.py results/cluster.nc &
wait $!  # the shell runs a trap at once only while it is in `wait`
