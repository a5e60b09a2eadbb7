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

# The coordinator listens at the first node's address within the cluster, and nowhere else.
port=${COORDINATOR_PORT:-$((61440 + SLURM_JOB_ID % 4096))}
export JAX_COORDINATOR_ADDRESS="$SLURMD_NODENAME:$port"

# The processes know each other by a certificate that is made for this job. It lies in a folder
# that only you can read, and that all nodes must share.
keys=$(mktemp -d "$HOME/.jaxpp-job-XXXXXX") || exit 1
trap 'rm -rf "$keys"' EXIT
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 30 \
    -subj /CN=jaxpp -addext "subjectAltName=URI:spiffe://jaxpp/$SLURM_JOB_ID" \
    -keyout "$keys/key.pem" -out "$keys/certificate.pem" || exit 1
export JAX_MTLS_KEY_FILE="$keys/key.pem"
export JAX_MTLS_CERT_FILE="$keys/certificate.pem"
export JAX_MTLS_CA_FILE="$keys/certificate.pem"
export JAX_MTLS_PEER_URI_PREFIX=spiffe://jaxpp/

# The file must be on a file system that all nodes share. A requeued job resumes from it.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" python experiments/cluster_sweep.py results/cluster.nc &
wait $!  # the shell runs a trap at once only while it is in `wait`
