#!/usr/bin/env bash
# Start one part of a cluster on this host.
#
#   first host:  INTERFACE=eth1 ./by_hand.sh scheduler
#   each host:   INTERFACE=eth1 ./by_hand.sh workers tcp://10.0.0.1:8786 [COUNT]
#   anywhere:    tiled-nlgmm restore in.zarr out.zarr --scheduler tcp://10.0.0.1:8786
#
# Both listen on INTERFACE: loopback by default. They run any code that they are sent, so name a
# private network, never a public one.
set -euo pipefail

network=(--interface "${INTERFACE:-lo}")
case "${1:-}" in
  scheduler) exec dask scheduler "${network[@]}" --dashboard-address 127.0.0.1:8787 ;;
  workers) exec dask worker "$2" "${network[@]}" --nworkers "${3:-$(nproc)}" --nthreads 1 \
    --dashboard-address 127.0.0.1:0 ;;
  *) echo "usage: $0 scheduler | workers ADDRESS [COUNT]" >&2; exit 2 ;;
esac
