package grant

import (
	"bytes"
	"os"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/test/testrig"
)

var testCodec = testrig.Must(NewCodec([][]byte{bytes.Repeat([]byte{7}, 32)}))

func fixture(name string) string { return string(testrig.Must(os.ReadFile("testdata/" + name))) }

// fixtureRecord is what each file in testdata holds, for the user alice. The
// files are as released versions wrote them: add to them, and never change one.
func fixtureRecord() Record {
	at := func(minute int) time.Time { return time.Date(2027, 1, 4, 10, minute, 0, 0, time.UTC) }
	return Record{
		Tokens: Tokens{Access: secret.New("access+/="), Refresh: secret.New("refresh+/="), IssuedAt: at(0), ExpiresAt: at(59), Account: "123456"},
		Bookkeeping: Bookkeeping{
			ID: "FIXTURE", RefreshedAt: at(1), ForcedAt: at(2), Failures: 3, RetryAt: at(4),
			LastError: "the token endpoint answered invalid_grant", NeedsReauthAt: at(5), EventDone: true, AccountsReadAt: at(6),
		},
	}
}

func TestRecordsOfEveryReleasedFormatOpenWhole(t *testing.T) {
	for _, name := range []string{"v1-unsealed.json", "v1-sealed.json"} {
		if got, _, err := testCodec.decodeRecord("alice", secret.New(fixture(name)), time.Now()); err != nil || got != fixtureRecord() {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestNewTokensEditedIntoARecordVoidItsMark(t *testing.T) {
	edited := strings.Replace(fixture("v1-unsealed.json"), "refresh+/=", "another", 1)
	r, form, err := testCodec.decodeRecord("alice", secret.New(edited), time.Now())
	if err != nil || r.NeedsReauth() || !form.External {
		t.Errorf("got %+v, %v", r, err)
	}
}
