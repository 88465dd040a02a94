#!/usr/bin/env bash
# Run both examples in examples/slurm on a real one-node SLURM, and compare with a local run.
#
#     apt-get install slurm-wlm munge iproute2
#     scripts/try_slurm.sh        # as root, with rsdcm-bids on the PATH
#
# The daemons live in namespaces of their own: they see only a loopback device, and they end
# when this script does.
set -euo pipefail
if [ $$ != 1 ]; then
    exec unshare --net --pid --fork --kill-child --mount-proc bash "$0"
fi
examples=$(realpath "$(dirname "$0")/../examples/slurm")
work=$(mktemp -d)
echo "Working in $work, which is kept if anything fails."
chmod 755 "$work"
cd "$work"

ip link set lo up
# SLURM resolves no name on a machine whose only address is 127.0.0.1.
ip address add 127.0.0.2/8 dev lo

mungekey --create --keyfile munge.key
munged --force --key-file "$work/munge.key" --socket "$work/munge.socket" \
    --pid-file "$work/munge.pid" --log-file "$work/munge.log" --seed-file "$work/munge.seed"

export SLURM_CONF=$work/slurm.conf
mkdir state spool
cat >"$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=$(hostname -s)(127.0.0.1)
AuthInfo=socket=$work/munge.socket
SlurmUser=root
MaxArraySize=4
MinJobAge=86400
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=4 RealMemory=8192
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
slurmctld
slurmd
sinfo --version

rsdcm demo demo --subjects 5 >demo.log 2>&1
network=$(basename demo/rsdcm/sub-01/func/*_stat-effective_*.tsv | sed 's/.*_seg-\([^_]*\)_.*/\1/')

echo "Through nipype's SLURM plugin:"
timeout 1800 rsdcm-bids demo/fmriprep plugin participant --networks "$network" \
    --use-plugin "$examples/plugin.yml" --work-dir work
# So small a study would be learned in one job.
timeout 1800 rsdcm-bids demo/fmriprep plugin group --learning-jobs 2 \
    --use-plugin "$examples/plugin.yml" --work-dir work 2>&1 | tee plugin.log
grep --quiet "in 2 jobs at a time" plugin.log

echo "As a job array, which holds fewer tasks than there are subjects:"
"$examples/submit.sh" demo/fmriprep array --networks "$network"
# shellcheck disable=SC2016
timeout 1800 bash -c 'while [ -n "$(squeue --noheader)" ]; do sleep 2; done'

squeue --noheader --states all --array --format %T | sort | uniq -c | tee jobs.txt
[ "$(awk '{print $2}' jobs.txt)" = COMPLETED ]

checksums() { (cd "$1" && sha256sum sub-*/func/*.tsv group/*.tsv); }
checksums demo/rsdcm >local.txt
for way in plugin array; do
    checksums "$way" | diff local.txt -
    echo "$way: all $(wc -l <local.txt) tables equal the local run's, byte for byte."
done

echo "With one of two subjects' first jobs cancelled:"
timeout 1800 rsdcm-bids demo/fmriprep cancelled participant --networks "$network" \
    --participant-label 01 02 --use-plugin "$examples/plugin.yml" --work-dir work &
# shellcheck disable=SC2016
timeout 300 bash -c 'until [ -n "$(squeue --noheader)" ]; do sleep 0.2; done'
scancel "$(squeue --noheader --format %i | sed -n 1p)"
status=0
wait $! || status=$?
outcomes=$(tail --quiet --lines 1 cancelled/sub-*/*_status.tsv | cut --fields 2 | sort | xargs)
echo "Exit status $status; runs: $outcomes."
[ "$status $outcomes" = "1 failed fitted" ]

cd /
rm -r "$work"
