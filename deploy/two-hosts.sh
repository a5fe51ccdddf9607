#!/usr/bin/env bash
# Rehearse the two-machine set-up in two network namespaces joined by a veth pair, with keys.
#
# Usage, as root: two-hosts.sh [SOURCE [FOLDER [PLANT OPTION]...]]
# SOURCE defaults to pendulum, FOLDER to a new one under runs/, and the options to --steps 5000.
# LINK=udp chooses the measured link, and LOSS_PERCENT=5 drops that share of it in both directions.
set -euo pipefail

source=${1:-pendulum}
folder=${2:-runs/two-hosts-$(date +%Y%m%d-%H%M%S)}
plant_options=("${@:3}")
((${#plant_options[@]})) || plant_options=(--steps 5000)

link=${LINK:-tcp} loss=${LOSS_PERCENT:-0}

refuse() { echo "Error: $1" >&2; exit 2; }
checkout=$(dirname "$(realpath "$0")")/..
lqglink=$(PATH=$PATH:$checkout/.venv/bin command -v lqglink) || refuse "lqglink is not on the PATH"
((EUID == 0)) || refuse "making network namespaces needs root"
command -v ip >/dev/null || refuse "the ip command is missing; install iproute2"
[[ $link =~ ^(tcp|udp)$ ]] || refuse "LINK is tcp or udp, not $link"
[[ $loss =~ ^(0|[1-9][0-9]?)$ ]] || refuse "LOSS_PERCENT is a whole number below 100, not $loss"
((loss == 0)) || command -v nft >/dev/null || refuse "the nft command is missing; install nftables"
[[ ! -e $folder/keys ]] || refuse "$folder holds an earlier run; choose another folder"

field=lqglink-field-$$ remote=lqglink-remote-$$
plant=192.0.2.1:5600 controller=$link://192.0.2.1:5601

clean_up() {
    jobs -p | xargs -r kill 2>/dev/null || true
    wait
    ip netns delete "$field" 2>/dev/null || true
    ip netns delete "$remote" 2>/dev/null || true
}
trap clean_up EXIT

ip netns add "$field"
ip netns add "$remote"
ip -n "$field" link add wire type veth peer name wire netns "$remote"
ip -n "$field" address add 192.0.2.1/24 dev wire
ip -n "$remote" address add 192.0.2.2/24 dev wire
for host in "$field" "$remote"; do
    ip -n "$host" link set lo up
    ip -n "$host" link set wire up
    ((loss == 0)) || ip netns exec "$host" nft -f - <<RULES
table ip lossy {
    chain arrivals {
        type filter hook input priority 0
        $link dport 5601 numgen random mod 100 < $loss drop
        $link sport 5601 numgen random mod 100 < $loss drop
    }
}
RULES
done

"$lqglink" design "$source" -o "$folder/design.json" >/dev/null
"$lqglink" keygen "$folder/keys" >/dev/null

start() {
    local host=$1 role=$2 records=$3
    shift 3
    ip netns exec "$host" "$lqglink" "$role" "$folder/design.json" --keys "$folder/keys" \
        --out "$folder/$records" --timeout 120 "$@" >/dev/null &
}
start "$field" plant field --bind "$plant" "${plant_options[@]}"
start "$remote" sensor remote --plant "$plant" --controller "$controller"
start "$field" controller field --plant "$plant" --bind "$controller"
for _ in plant sensor controller; do wait -n; done

"$lqglink" report "$folder/field" "$folder/remote" -o "$folder/report.html"
