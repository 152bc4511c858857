package redisconn

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// hashSlots is how many hash slots a Cluster has.
const hashSlots = 16384

var errUncovered = errors.New("some hash slots have no primary")

// A Primary is a server that holds some of the keys.
type Primary struct {
	redis.Cmdable
	// Address is set only for a node of a Cluster.
	Address string
	// Tag is a hash tag, without its braces, whose keys it holds.
	Tag string
	// Slots has the first and the last slot of each range that it holds, in order. It is set only for a node of a Cluster.
	Slots [][2]int
}

// Primaries returns the servers that hold the keys, in an order that a failover does not change.
// A Cluster's are found by their slots, since go-redis also lists a dead primary that has none.
func Primaries(ctx context.Context, client redis.UniversalClient) (primaries []Primary, err error) {
	cluster, ok := client.(*redis.ClusterClient)
	if !ok {
		return []Primary{{Cmdable: client, Tag: "0"}}, nil
	}
	node, err := cluster.MasterForKey(ctx, "0")
	if err != nil {
		return nil, err
	}
	ranges, err := node.ClusterSlots(ctx).Result() //nolint:staticcheck // Redis 6 and the minimal ACL allow only this.
	if err != nil {
		// That node may be the one that has died.
		cluster.ReloadState(ctx)
		return nil, err
	}
	slices.SortFunc(ranges, func(a, b redis.ClusterSlot) int { return cmp.Compare(a.Start, b.Start) })
	covered := 0
	positions := map[string]int{} // in primaries, by owner
	for _, r := range ranges {
		owner := r.Nodes[0].ID + r.Nodes[0].Addr
		covered += r.End - r.Start + 1
		slots := [2]int{r.Start, r.End}
		if i, seen := positions[owner]; seen {
			primaries[i].Slots = append(primaries[i].Slots, slots)
			continue
		}
		positions[owner] = len(primaries)
		tag := tagInRange(r.Start, r.End)
		node, err := cluster.MasterForKey(ctx, tag)
		if err != nil {
			return nil, err
		}
		address := node.Options().Addr
		if slices.ContainsFunc(primaries, func(p Primary) bool { return p.Address == address }) {
			// The client has not yet heard of a new primary.
			cluster.ReloadState(ctx)
			return nil, errUncovered
		}
		primaries = append(primaries, Primary{Cmdable: node, Address: address, Tag: tag, Slots: [][2]int{slots}})
	}
	if covered < hashSlots {
		return nil, errUncovered
	}
	return primaries, nil
}

// tagInRange returns a hash tag whose slot is in the given range.
func tagInRange(firstSlot, lastSlot int) string {
	for n := 0; ; n++ {
		tag := strconv.Itoa(n)
		if slot := slotOf(tag); firstSlot <= slot && slot <= lastSlot {
			return tag
		}
	}
}

// slotOf is the Cluster's hash: CRC-16 with the polynomial 0x1021.
func slotOf(tag string) int {
	var crc uint16
	for i := range len(tag) {
		crc ^= uint16(tag[i]) << 8
		for range 8 {
			carry := crc&0x8000 != 0
			crc <<= 1
			if carry {
				crc ^= 0x1021
			}
		}
	}
	return int(crc % hashSlots)
}

// CheckSlotCoverage fails if a client that is not for a Cluster has been pointed at one node of
// one, where SCAN would quietly see only part of the keys. It asks for keys all over the
// slots, which needs no further command in the ACL, and passes a proxy that hides a Cluster.
func CheckSlotCoverage(ctx context.Context, client redis.UniversalClient, keyPrefix string) error {
	if _, ok := client.(*redis.ClusterClient); ok {
		return nil
	}
	pipe := client.Pipeline()
	for n := range 256 {
		pipe.PTTL(ctx, keyPrefix+"probe:"+strconv.Itoa(n))
	}
	_, err := pipe.Exec(ctx)
	return err
}
