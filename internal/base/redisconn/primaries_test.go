package redisconn

import (
	"testing"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/test/testrig"
)

func TestSlotsAreThoseOfRedisCluster(t *testing.T) {
	// The first is the check value of the Cluster's specification.
	for tag, want := range map[string]int{"123456789": 0x31C3, "foo": 12182, "": 0} {
		if got := slotOf(tag); got != want {
			t.Errorf("%q: got slot %d, want %d", tag, got, want)
		}
	}
	for _, slot := range []int{0, 5461, hashSlots - 1} {
		if got := slotOf(tagInRange(slot, slot)); got != slot {
			t.Errorf("the tag for slot %d is in slot %d", slot, got)
		}
	}
}

func TestASingleServerIsTheOnlyPrimaryAndHoldsEveryKey(t *testing.T) {
	t.Parallel()
	client := testrig.RealRedis(t).Client
	primaries := testrig.Must(Primaries(t.Context(), client))
	if len(primaries) != 1 || primaries[0].Cmdable != client || primaries[0].Address != "" {
		t.Errorf("got %+v", primaries)
	}
	if err := CheckSlotCoverage(t.Context(), client, "test:"); err != nil {
		t.Error(err)
	}
}

func TestEachPrimaryOfAClusterIsFoundWithATagThatItHolds(t *testing.T) {
	if testing.Short() {
		t.Skip("a Cluster takes seconds to form")
	}
	t.Parallel()
	servers, url := testrig.Cluster(t)
	client := redis.NewClusterClient(testrig.Must(redis.ParseClusterURL(url)))
	defer func() { _ = client.Close() }()

	primaries := testrig.Must(Primaries(t.Context(), client))
	if len(primaries) != len(servers) {
		t.Fatalf("got %d primaries, want %d", len(primaries), len(servers))
	}
	for i, primary := range primaries {
		if err := primary.Set(t.Context(), "{"+primary.Tag+"}", "value", 0).Err(); err != nil {
			t.Errorf("%s does not hold its tag: %v", primary.Address, err)
		}
		if i > 0 && slotOf(primary.Tag) <= slotOf(primaries[i-1].Tag) {
			t.Error("the primaries are not in the order of their slots")
		}
	}
	if err := CheckSlotCoverage(t.Context(), client, "test:"); err != nil {
		t.Errorf("with a Cluster's client: %v", err)
	}
	wantAdvice(t, CheckSlotCoverage(t.Context(), servers[0].Client, "test:"), "REDIS_MODE=cluster")
}
