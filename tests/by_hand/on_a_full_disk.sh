#!/usr/bin/env bash
# A run on a small file system that something else fills up, at each of three stages. Then room is made.
#
#     sudo tests/by_hand/on_a_full_disk.sh .venv/bin/python
set -euo pipefail
if [[ $$ != 1 ]]; then
    exec unshare --pid --fork --kill-child --mount-proc bash "$0" "$(realpath -s "$1")"
fi
python=$1 work=$(mktemp -d)
cd "$work" && mkdir disk && mount -t tmpfs -o size=120m small disk
trap 'umount -l "$work/disk"; rm -rf "$work"' EXIT
separate() { "$python" -m daskmem separate sky/run.toml --out "$1" --no-report >/dev/null 2>log; }
"$python" -m daskmem simulate --nside 128 --out sky >/dev/null
separate whole

for product in maps alm fields; do
    rm -rf disk/out
    separate disk/out &
    until [[ -e disk/out/run.zarr/$product ]]; do sleep 0.005; done
    while jobs -r | grep -q .; do cat /dev/zero >>disk/ballast 2>/dev/null || true; done
    status=0 && wait $! || status=$?
    [[ $status == 2 ]] && grep "^error: the disk is full" log || { cat log; exit 1; }
    if separate disk/out; then echo "it ran on a full disk" && exit 1; fi
    rm disk/ballast
    separate disk/out
    "$python" -c "
import daskmem, numpy
numpy.testing.assert_allclose(*(daskmem.Result(out).map('cmb') for out in ('disk/out', 'whole')), atol=1e-3)"
    [[ -z $(find disk -name '*.partial' -o -name scratch -o -name '.daskmem.lock*') ]]
done
echo passed
