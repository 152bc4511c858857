package tokenstore

import (
	"os"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/test/testrig"
)

// fixtureRecord is what each file in testdata holds, for the user alice. The
// files are as released versions wrote them: add to them, and never change one.
func fixtureRecord() record {
	at := func(minute int) time.Time { return time.Date(2027, 1, 4, 10, minute, 0, 0, time.UTC) }
	return record{
		Grant{access: secret.New("access+/="), refresh: secret.New("refresh+/="), issuedAt: at(0), expiresAt: at(59), account: "123456"},
		bookkeeping{
			ID: "FIXTURE", RefreshedAt: at(1), ForcedAt: at(2), Failures: 3, RetryAt: at(4),
			LastError: "the token endpoint answered invalid_grant", MarkedAt: at(5), Announced: true, AccountsAt: at(6),
		},
	}
}

func TestRecordsOfEveryReleasedFormatOpenWhole(t *testing.T) {
	r := testrig.AnyRedis(t)
	s := newStore(t, r.Client, nil, func(cfg *Config) { cfg.Keys = [][]byte{testKey} })
	for _, name := range []string{"v1-unsealed.json", "v1-sealed.json"} {
		r.Do("SET", "harvest:grant:{alice}", string(testrig.Must(os.ReadFile("testdata/"+name))))
		if got, err := s.read(t.Context(), "alice"); err != nil || got.record != fixtureRecord() {
			t.Errorf("%s: got %+v, %v", name, got.record, err)
		}
	}
}

func TestNewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	r := testrig.AnyRedis(t)
	s := newStore(t, r.Client, nil, func(cfg *Config) { cfg.Keys = [][]byte{testKey} })
	const newer = `{"access_token":{"in":"a new shape"},"expires_at":[],"version":2}`
	r.Do("SET", "harvest:grant:{alice}", newer)
	_, _, err := s.Token(t.Context(), "alice")
	if !problem.Is(err, problem.GrantUnreadable) || !strings.Contains(err.Error(), "newer harvest-proxy") {
		t.Errorf("got %v", err)
	}
	var skipped string
	testrig.Must(s.Rekey(t.Context(), func(user string, _ error) { skipped = user }))
	if _, _, err := s.indexRecords(t.Context()); err != nil || skipped != "alice" || r.Client.Get(t.Context(), "harvest:grant:{alice}").Val() != newer {
		t.Errorf("the record was not left alone: %v", err)
	}
}

func TestNewTokensEditedIntoARecordVoidItsMark(t *testing.T) {
	s := newStore(t, testrig.AnyRedis(t).Client, nil, nil)
	marked := string(testrig.Must(os.ReadFile("testdata/v1-unsealed.json")))
	cur, err := s.decode("alice", strings.Replace(marked, "refresh+/=", "another", 1))
	if err != nil || cur.marked() || !cur.foreign {
		t.Errorf("got %+v, %v", cur, err)
	}
}
