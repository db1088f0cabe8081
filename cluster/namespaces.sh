#!/usr/bin/env bash
# Show that a scheduler and two workers on separate hosts give the same bits as one process.
# The hosts are network namespaces of this machine, on a bridge that leads nowhere else.
# Run it as root, with iproute2 and tiled_nlgmm[demo] installed.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
folder=$(mktemp -d)
prefix="nlgmm$$"
scheduler=tcp://10.213.0.1:8786

finish() {
  for host in hub 1 2 3; do
    ip netns pids "$prefix-$host" | xargs -r kill -9
    ip netns delete "$prefix-$host"
  done
  rm -rf "$folder"
}
trap finish EXIT
on() { ip netns exec "$prefix-$1" env INTERFACE=eth0 "${@:2}"; }

ip netns add "$prefix-hub"
on hub ip link add br0 up type bridge
for host in 1 2 3; do
  ip netns add "$prefix-$host"
  on hub ip link add "port$host" up master br0 type veth peer name eth0 netns "$prefix-$host"
  on "$host" ip address add "10.213.0.$host/24" dev eth0
  on "$host" ip link set eth0 up
  on "$host" ip link set lo up
done

cd "$folder"
python "$here/../benchmarks/mosaic.py" in.zarr 2048 --damage 3
on 1 "$here/by_hand.sh" scheduler &>scheduler.log &
for host in 2 3; do on "$host" "$here/by_hand.sh" workers "$scheduler" 1 &>"worker$host.log" & done
disown -a
on 1 python -c "import distributed; distributed.Client('$scheduler', timeout=60).wait_for_workers(2, 60)"
on 1 tiled-nlgmm restore in.zarr apart.zarr --chunks 256 --scheduler "$scheduler"
tiled-nlgmm restore in.zarr alone.zarr --workers 1
python -c "
import zarr
assert (zarr.load('apart.zarr/image') == zarr.load('alone.zarr/image')).all()
print('the same bits')"
