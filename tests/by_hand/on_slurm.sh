#!/usr/bin/env bash
# pipelines/slurm.py on a real one-node SLURM, which lives and dies in namespaces of its own.
#
#     sudo tests/by_hand/on_slurm.sh .venv/bin/python
#
# Needs Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
set -euo pipefail
if [[ $$ != 1 ]]; then
    exec unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0" "$(realpath -s "$1")"
fi
python=$1 root=$(realpath "$(dirname "$0")/../..") work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work" && chmod 755 . && mkdir state spool
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # SLURM resolves no name while 127.0.0.1 is the only address

mungekey --create --keyfile munge.key
munged --force --key-file "$work/munge.key" --socket "$work/munge" \
    --pid-file "$work/munge.pid" --log-file "$work/munge.log" --seed-file "$work/munge.seed"
export SLURM_CONF=$work/slurm.conf
cat >slurm.conf <<END
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
KillWait=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=all Nodes=localhost Default=YES State=UP
END
slurmctld && slurmd

await() { for _ in $(seq 1200); do eval "$1" && return; sleep 0.1; done; echo "never: $1"; tail ./*.log; exit 1; }
await '[[ $(sinfo -ho %t) == idle ]]'

export DASK_JOBQUEUE__SLURM__INTERFACE=lo # as a site would set it
launch() { "$python" "$root/pipelines/slurm.py" sky/run.toml --out "$1" --jobs 2 --cores 1 --memory 2GB --worker-wait 5; }
same() {
    "$python" -c "
import daskmem, numpy, sys
found, expected = (daskmem.Result(folder).map('cmb') for folder in (sys.argv[1], 'local'))
numpy.testing.assert_allclose(found, expected, atol=1e-3)
print(sys.argv[1], 'equals the local run')" "$1"
}
"$python" -m daskmem simulate --nside 128 --out sky >/dev/null
"$python" -m daskmem separate sky/run.toml --out local --no-report >/dev/null 2>&1

launch whole 2>whole.log
same whole

launch one_cancelled 2>one.log &
await '[[ -e one_cancelled/run.zarr/alm && $(squeue -ht running | wc -l) == 2 ]]'
scancel "$(squeue -ho %i | head -1)"
wait $!
same one_cancelled

launch all_cancelled 2>all.log &
await '[[ -e all_cancelled/run.zarr/weights ]]'
scancel --user root
if wait $!; then echo "it should have ended with an error" && exit 1; fi
grep -h "all workers are gone\|^error" all.log
launch all_cancelled 2>resumed.log
same all_cancelled
if grep "^transforms" resumed.log; then echo "these should have been reused" && exit 1; fi
echo passed
