package testrig

import (
	"strconv"
	"strings"
	"testing"
)

// Replica starts a replica of primary, and waits until it follows.
func Replica(t testing.TB, primary *Redis) *Redis {
	t.Helper()
	r := RealRedis(t, "replicaof 127.0.0.1 "+primary.Port)
	r.awaitFollowing(primary)
	return r
}

func (r *Redis) awaitFollowing(primary *Redis) {
	r.t.Helper()
	synced := -1
	Eventually(r.t, "the replica follows", func() bool {
		// A new replica is sent no writes until its first acknowledgement, up to a second later.
		primary.Client.Publish(r.t.Context(), "probe", "")
		offset, _ := strconv.Atoi(r.Info("replication", "slave_read_repl_offset"))
		if r.Info("replication", "master_link_status") != "up" {
			synced = -1
		} else if synced < 0 {
			synced = offset
		}
		return synced >= 0 && offset > synced
	})
}

// Sentinels starts a primary, two replicas and three sentinels. It returns the
// servers, the primary first, and a REDIS_URL.
func Sentinels(t testing.TB) (servers []*Redis, url string) {
	t.Helper()
	primary := RealRedis(t)
	servers = []*Redis{primary, Replica(t, primary), Replica(t, primary)}
	var sentinels []*Redis
	for range 3 {
		sentinels = append(sentinels, startRedis(t, []string{
			"sentinel monitor main 127.0.0.1 " + primary.Port + " 2",
			"sentinel down-after-milliseconds main 1500",
			"sentinel failover-timeout main 5000",
		}, "--sentinel"))
	}
	for _, s := range sentinels {
		Eventually(t, "the sentinels know each other and the replicas", func() bool {
			return strings.HasSuffix(s.Info("sentinel", "master0"), "slaves=2,sentinels=3")
		})
	}
	return servers, sentinels[0].URL() + "?master_name=main&addr=" + sentinels[1].Addr + "&addr=" + sentinels[2].Addr
}

// Cluster starts three primaries with a replica each. It returns the primaries and a REDIS_URL.
func Cluster(t testing.TB) (primaries []*Redis, url string) {
	t.Helper()
	const shards, slots = 3, 16384
	var nodes []*Redis
	for i := range 2 * shards {
		bus := FreePort(t)
		node := RealRedis(t, "cluster-enabled yes", "cluster-port "+bus, "cluster-node-timeout 2000", "repl-ping-replica-period 1")
		if i < shards {
			node.Do("CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(i*slots/shards), strconv.Itoa((i+1)*slots/shards-1))
		}
		for _, other := range nodes {
			other.Do("CLUSTER", "MEET", "127.0.0.1", node.Port, bus)
		}
		nodes = append(nodes, node)
	}
	for i, replica := range nodes[shards:] {
		id := nodes[i].Client.ClusterMyID(t.Context()).Val()
		Eventually(t, "the replica knows its primary", func() bool { return replica.Client.ClusterReplicate(t.Context(), id).Err() == nil })
		replica.awaitFollowing(nodes[i])
	}
	for _, node := range nodes {
		Eventually(t, "the cluster is whole", func() bool {
			return strings.Contains(node.Client.ClusterInfo(t.Context()).Val(), "cluster_state:ok") &&
				strings.Count(node.Client.ClusterNodes(t.Context()).Val(), "slave") == shards
		})
	}
	return nodes[:shards], nodes[0].URL() + "?addr=" + nodes[1].Addr + "&addr=" + nodes[2].Addr
}
