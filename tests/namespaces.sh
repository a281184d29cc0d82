#!/usr/bin/env bash
# namespaces.sh MPIEXEC RANKS COMMAND...: run each rank in a network namespace of its own, with
# shared memory off. They are joined by a bridge inside one more namespace, which has no way out
# and ends with this script, so the machine's network is not touched. Prints what each received.
set -euo pipefail
if [ "$1" != inside ]; then
    exec unshare --user --map-root-user --net --mount bash "$0" inside "$@"
fi
mpiexec=$2 ranks=$3
mount -t tmpfs none /run
ip link set lo up
ip link add name hub type bridge
ip link set hub up
for ((n = 0; n < ranks; n++)); do
    ip netns add "rank$n"
    ip link add name "port$n" type veth peer name wire netns "rank$n"
    ip link set "port$n" master hub up
    ip -n "rank$n" address add "10.0.0.$((n + 1))/24" dev wire
    ip -n "rank$n" link set wire up
    ip -n "rank$n" link set lo up
done
export MPIR_CVAR_NOLOCAL=1 UCX_TLS=tcp,self UCX_NET_DEVICES=wire FI_PROVIDER=tcp FI_TCP_IFACE=wire
"$mpiexec" -launcher fork -localhost 127.0.0.1 -hosts 127.0.0.1 -n "$ranks" \
    sh -c 'exec ip netns exec "rank$PMI_RANK" "$@"' rank "${@:4}"
awk '/port/ {print "received", $10}' /proc/self/net/dev
