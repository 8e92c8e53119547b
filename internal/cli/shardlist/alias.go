package shardlist

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"time"
)

// lookupLimit is for all of a list's names together. One that is not resolved by then is taken on trust.
const lookupLimit = 3 * time.Second

// RefuseAliases fails if two addresses lead to the same IP address and port. Blank shards all
// answer alike, so this is the only way to tell before one of them has been given an index.
func (l List) RefuseAliases(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, lookupLimit)
	defer cancel()
	seen := map[netip.AddrPort]int{}
	for i, address := range l {
		for _, endpoint := range endpoints(ctx, address) {
			if first, found := seen[endpoint]; found && first != i {
				return fmt.Errorf("one shard is listed twice: shard %d (%s) and shard %d (%s) are both at %s", first, l[first], i, address, endpoint)
			}
			seen[endpoint] = i
		}
	}
	return nil
}

func endpoints(ctx context.Context, address string) (found []netip.AddrPort) {
	name, portText, err := net.SplitHostPort(address)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil {
		return nil
	}
	ips := []netip.Addr{netip.IPv4Unspecified()}
	if name != "" {
		ips, _ = net.DefaultResolver.LookupNetIP(ctx, "ip", name) // dialling reports the failure
	}
	for _, ip := range ips {
		if ip = ip.Unmap(); ip.IsUnspecified() { // which dials this machine
			ip = netip.AddrFrom4([4]byte{127, 0, 0, 1})
		}
		found = append(found, netip.AddrPortFrom(ip, uint16(port)))
	}
	return found
}
