#!/usr/bin/env bash
# Runs a command beside a one-node SLURM of its own. Usage, as root: unshare --net slurm_node.sh STATE_DIR COMMAND...
set -euo pipefail
state=$1
shift
ip link set lo up
# Name lookup fails while 127.0.0.1 is the only address.
ip address add 127.0.0.2/8 dev lo
host=$(hostname -s)
mkdir -p "$state"/{controller,node}
head -c 1024 /dev/urandom > "$state/munge.key"
chmod 600 "$state/munge.key"

export SLURM_CONF=$state/slurm.conf
cat > "$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
JobCompType=jobcomp/filetxt
JobCompLoc=$state/jobs.txt
GresTypes=accelerator
ReturnToService=2
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=32000 Gres=accelerator:1
PartitionName=cpu Nodes=ALL Default=YES State=UP
PartitionName=gpu Nodes=ALL State=UP
CONF
echo "Name=accelerator Count=1 Flags=CountOnly" > "$state/gres.conf"

trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
  --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" > "$state/munge.log" 2>&1 &
for _ in $(seq 100); do [ -S "$state/munge.socket" ] && break; sleep 0.1; done
slurmctld -D > "$state/controller.log" 2>&1 &
slurmd -D > "$state/node.log" 2>&1 &
for _ in $(seq 60); do sinfo --noheader --format %T 2>/dev/null | grep -qx idle && break; sleep 0.5; done

"$@"
for _ in $(seq 600); do [ -z "$(squeue --noheader)" ] && exit 0; sleep 0.5; done
echo "Jobs are still queued." >&2
exit 1
