package grant

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/test/testrig"
)

var start = time.Date(2027, 1, 4, 10, 0, 0, 0, time.UTC)

func noJitter(time.Duration) time.Duration { return 0 }

func tokens(name string) Tokens {
	return Tokens{Access: secret.New("access-" + name), Refresh: secret.New("refresh-" + name)}
}

// throughRedis returns r as another pod would read it.
func throughRedis(r Record, now time.Time) Record {
	read, _, err := testCodec.Decode("alice", testrig.Must(testCodec.Encode("alice", &r)), now)
	return testrig.Must(read, err)
}

func TestEachStateOfAGrantIsLaterThanAllBeforeIt(t *testing.T) {
	for seed := range uint64(30) {
		dice, now := rand.New(rand.NewPCG(seed, 0)), start
		states := []Record{{}}
		// Some runs have more refreshes in a row than a history has digests.
		for step := range 60 {
			last, name := states[len(states)-1], fmt.Sprint(step)
			var next Record
			switch now = now.Add(time.Second); {
			case last.Empty() || dice.IntN(30) == 0:
				next, _ = last.AfterPut(tokens(name), name, now)
			case dice.IntN(30) == 0:
				next = last.Deletion(now)
			case seed%2 == 0:
				next = last.AfterRefresh(IssuedResponse("access-"+name, "refresh-"+name, time.Hour), false, now, noJitter)
			default:
				next = last.AfterRefresh(IssuedResponse("access-"+name, "", time.Hour), false, now, noJitter)
			}
			states = append(states, throughRedis(next, now))
		}
		for i := range states {
			for j := range states {
				if got := Later(&states[i], &states[j]); got != (i > j) {
					t.Fatalf("seed %d: Later(state %d, state %d) is %v", seed, i, j, got)
				}
			}
		}
	}
}

func TestOriginalTokensAreKnownAfterAnyNumberOfRefreshes(t *testing.T) {
	r, _ := Record{}.AfterPut(tokens("original"), "id", start)
	for i := range 3 * maxRetired {
		r = r.AfterRefresh(IssuedResponse(fmt.Sprint("a", i), fmt.Sprint("r", i), time.Hour), false, start, noJitter)
	}
	original := tokens("original")
	original.Account = "777"
	if got, kept := r.AfterPut(original, "again", start); !kept || !got.SameTokens(r.Tokens) || got.Account != "777" {
		t.Errorf("kept is %v, and the account %q", kept, got.Account)
	}
	if size := len(testrig.Must(r.History.Encode())); size > 700 {
		t.Errorf("the history has grown to %d bytes", size)
	}
	gone := r.Deletion(start)
	if got, kept := gone.AfterPut(original, "again", start); kept || !got.SameTokens(original) {
		t.Error("after a deletion, the original tokens are not stored")
	}
}

func TestMarkIsTestedEverMoreRarelyForAWeek(t *testing.T) {
	const wait = 5 * time.Minute
	r := Record{Tokens: tokens("dead")}
	r.Reject("invalid_grant", false, start)
	var tries int
	var gap time.Duration
	for now := start; !r.RecheckAt(now).IsZero(); tries++ {
		next := r.RecheckAt(now).Add(wait)
		if tries == 0 && next.Sub(now) != wait || next.Sub(now) <= gap && next.Sub(start) < recheckFor {
			t.Fatalf("try %d comes after %v, and the one before came after %v", tries, next.Sub(now), gap)
		}
		gap, now = next.Sub(now), next
		r.Reject("invalid_grant", false, now)
	}
	if age := r.CheckedAt.Sub(start); age < recheckFor || age > recheckFor+wait || tries > 12 {
		t.Errorf("the last of %d tries came after %v", tries, age)
	}
}

// plain returns t as it is read after another application has written it beside r's history.
func plain(t Tokens, r Record, now time.Time) Record {
	raw := Raw{Record: secret.New(fmt.Sprintf(`{"access_token":%q,"refresh_token":%q}`, t.Access.Reveal(), t.Refresh.Reveal()))}
	if r.History != (History{}) {
		raw.History = testrig.Must(r.History.Encode())
	}
	read, _, err := testCodec.Decode("alice", raw, now)
	return testrig.Must(read, err)
}

// withoutHistory returns r as it is read when a pod that keeps no history has written it.
func withoutHistory(r Record, now time.Time) Record {
	r.Generation = 0
	read, _, err := testCodec.Decode("alice", Raw{Record: testrig.Must(testCodec.Encode("alice", &r)).Record}, now)
	return testrig.Must(read, err)
}

func refreshed(r Record, name string) Record {
	return throughRedis(r.AfterRefresh(IssuedResponse("access-"+name, "refresh-"+name, time.Hour), false, start, noJitter), start)
}

func TestRecordFromBeforeHistoriesIsEarlierThanWhatFollowedIt(t *testing.T) {
	old := refreshed(plain(tokens("original"), Record{}, start), "second")
	held, restored := throughRedis(withoutHistory(old, start), start), withoutHistory(old, start.Add(time.Hour))
	replaced, _ := held.AfterPut(tokens("new"), "new", start)
	for name, later := range map[string]Record{"a new authorization": throughRedis(replaced, start), "a deletion": held.Deletion(start)} {
		if !Later(&later, &restored) {
			t.Errorf("the restored record wins over %s", name)
		}
	}
	if again := plain(tokens("original"), held, start); !again.Outdated || !Later(&held, &again) {
		t.Error("the original tokens win")
	}
}

func TestDeletedAuthorizationDoesNotWinOverTheOneThatItReplaced(t *testing.T) {
	first, _ := Record{}.AfterPut(tokens("first"), "first", start)
	second, _ := refreshed(first, "refreshed").AfterPut(tokens("second"), "second", start)
	second = throughRedis(second, start)
	again, _ := second.Deletion(start).AfterPut(tokens("first"), "again", start)
	if Later(&second, &again) {
		t.Error("the deleted authorization comes back")
	}
}
