package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

func refuseEveryGrant(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	w.WriteHeader(http.StatusBadRequest)
	fmt.Fprint(w, `{"error":"invalid_grant"}`)
}

func TestWrongMarksAreClearedAndOnlyTheFirstIsAnnounced(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, "PROXY_SWEEP_INTERVAL=1s")
	next, pending := f.receiver()
	f.harvest.InterceptTokenCalls(refuseEveryGrant)
	users := f.importDue("user", 40)
	pods := f.pods(3)
	next().status <- 204
	poll(t, "all are marked", func() bool { return pods[0].metric(`grants{state="needs_reauthorization"}`) == 40 })
	f.wantTokenCalls(40)
	f.harvest.InterceptTokenCalls(nil)
	f.awaitRefreshed(users)
	pods[0].awaitMetric(`grants{state="active"}`, 40)
	if f.wantTokenCalls(80); pending() > 0 {
		t.Errorf("%d more events came", pending())
	}
}

func TestBurstOfTrueMarksIsAnnouncedAfterASecondTry(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, "PROXY_SWEEP_INTERVAL=200ms")
	next, _ := f.receiver()
	for _, user := range f.importDue("user", 6) {
		f.harvest.Revoke(f.stored(user).RefreshToken)
	}
	f.pods(2)
	ids := map[string]bool{}
	for range 6 {
		event := next()
		event.status <- 204
		ids[event.id] = true
	}
	if calls := f.harvest.TokenCalls(); len(ids) != 6 || calls < 11 {
		t.Errorf("%d events after %d token calls", len(ids), calls)
	}
}

func TestRevokedPersonalTokenIsMarked(t *testing.T) {
	t.Parallel()
	for _, v1 := range []bool{false, true} {
		t.Run(fmt.Sprint("v1=", v1), func(t *testing.T) {
			f := newFixture(t, fake.Options{V1: v1, Unlimited: true}, realRedis, "PROXY_SWEEP_INTERVAL=100ms", "HARVEST_CLIENT_SECRET=")
			next, _ := f.receiver()
			token := f.harvest.PersonalToken("bot")
			f.write("bot", plain{AccessToken: token, AccountID: account})
			p := f.pod()
			p.me("bot").is("bot")
			f.harvest.Revoke(token)
			p.me("bot").wantError(401, "reauthorization_required")
			if event := next(); !strings.Contains(event.body, `"user":"bot"`) || !f.marked("bot") {
				t.Errorf("the event is %s", event.body)
			}
		})
	}
}

func TestWrongAccountNeitherMarksAPersonalTokenNorFloodsTheIdentityEndpoint(t *testing.T) {
	f := newFixture(t, unlimited, realRedis)
	f.write("bot", plain{AccessToken: f.harvest.PersonalToken("bot"), AccountID: account})
	burst(f.pods(3), 90, func(p *pod) { p.get("/u/bot"+f.whoAmI, "Harvest-Account-Id: 999").want(401, "invalid_token") })
	if lookups := f.harvest.AccountLookups(); lookups != 1 || f.marked("bot") {
		t.Errorf("%d lookups, or the grant is marked", lookups)
	}
}

func TestWrongMarkOnAPersonalTokenIsCleared(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, "PROXY_SWEEP_INTERVAL=100ms")
	f.write("bot", plain{AccessToken: f.harvest.PersonalToken("bot"), AccountID: account})
	p := f.pod()
	reject := func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusUnauthorized) }
	f.harvest.InterceptAPICalls(reject)
	f.harvest.InterceptAccountLookups(reject)
	p.me("bot").wantError(401, "reauthorization_required")
	f.harvest.InterceptAccountLookups(nil)
	testrig.Eventually(t, "the mark is cleared", func() bool { return !f.marked("bot") })
}

func TestTimesFromAFastClockBlockNoRefresh(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, noSweep, "PROXY_CACHE_TTL=0s")
	p := f.settledPod()
	later := time.Now().Add(time.Hour).UTC().Format(time.RFC3339)
	for user, notes := range map[string]string{
		"cooling": `"failures":1,"retry_at":"` + later + `",`,
		"forced":  `"forced_at":"` + later + `",`,
	} {
		record := f.plant(user, fresh)
		p.me(user).is(user)
		f.redis.Do("SET", grantKey(user), strings.Replace(f.raw(user), `"proxy":{`, `"proxy":{`+notes, 1))
		f.harvest.Revoke(record.AccessToken)
		p.me(user).is(user)
	}
}
