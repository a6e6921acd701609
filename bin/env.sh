# shellcheck shell=bash
# Sourced by the other scripts: sets up, enters the checkout and lets MPI start on any machine.
cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." || exit
bin/setup
export PATH=$PWD/.venv/bin:$PATH
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
