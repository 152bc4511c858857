package backup

import (
	"bytes"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/test/testrig"
)

var (
	key, otherKey = bytes.Repeat([]byte{7}, 32), bytes.Repeat([]byte{8}, 32)
	noon          = time.Date(2027, 1, 4, 12, 0, 0, 0, time.UTC)
)

func codec(keys ...[]byte) grant.Codec { return testrig.Must(grant.NewCodec(keys)) }

// sample is what testdata holds too. Add files there; never change one.
func sample() map[string]grant.Record {
	grants := map[string]grant.Record{}
	for _, user := range []string{"alice", "bob"} {
		r, _ := grant.Record{}.AfterPut(grant.Tokens{Refresh: secret.New("first of " + user), Account: "123456"}, "ID", noon)
		r = r.AfterRefresh(grant.IssuedResponse("access+"+user, "refresh+"+user, time.Hour), false, noon, nil)
		r.SetLogin(grant.NewLogin("Name", user+"@example.com", "Company"))
		r.Reject("refused", false, noon)
		r.Provisional = false
		grants[user] = r
	}
	return grants
}

// written returns sample as a backup with one part for each grant.
func written(c grant.Codec) string {
	var file strings.Builder
	w := testrig.Must(NewWriter(&file, c, noon))
	for user, r := range sample() {
		testrig.Must(0, w.Write(map[string]*grant.Record{user: &r}))
	}
	testrig.Must(0, w.Finish())
	return file.String()
}

func read(file string, c grant.Codec) (map[string]grant.Record, error) {
	all := map[string]grant.Record{}
	return all, Read(strings.NewReader(file), c, func(grants map[string]*grant.Record) error {
		for user, r := range grants {
			all[user] = *r
		}
		return nil
	})
}

func TestBackupOpensWholeHoweverItWasSaved(t *testing.T) {
	file := written(codec(nil, key))
	for name, saved := range map[string]string{
		"as written":            file,
		"in format 1":           string(testrig.Must(os.ReadFile("testdata/v1.backup"))),
		"with no last line end": strings.TrimSpace(file),
		"through a terminal":    "\uFEFF" + strings.ReplaceAll(file, "\n", "\r\n\r\n"),
		"by PowerShell":         testrig.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(file)),
	} {
		if got, err := read(saved, codec(otherKey, key)); err != nil || !maps.Equal(got, sample()) || !HasSignature([]byte(saved[:min(len(saved), SniffLen)])) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestBackupThatIsNotWholeIsRefusedWithTheReason(t *testing.T) {
	file := written(codec(key))
	wantRefusal := func(damaged string, c grant.Codec, reason string) {
		t.Helper()
		if _, err := read(damaged, c); !problem.Is(err, problem.BadRequest) || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want %q, for:\n%s", err, reason, damaged)
		}
	}
	for end := len(signature); end < len(file)-1; end++ {
		wantRefusal(file[:end], codec(key), "cut off")
	}
	wantRefusal(file, codec(otherKey), "no key")
	wantRefusal(file, codec(), "no key")

	lines, other := slices.Collect(strings.Lines(file)), slices.Collect(strings.Lines(written(codec(key))))
	for damaged, reason := range map[string]string{
		lines[0] + lines[2] + lines[3]:                 "line 2 is damaged",
		lines[0] + lines[2] + lines[1] + lines[3]:      "line 2 is damaged",
		lines[0] + lines[1] + other[2] + lines[3]:      "line 3 is damaged",
		lines[0] + lines[1] + lines[3]:                 "cut off",
		file + file:                                    "more after its end",
		"Defaulted container\n" + file:                 "does not start with",
		strings.Replace(file, " 1 ", " 2 ", 1):         "newer harvest-proxy",
		strings.Replace(file, "2027-01", "2027-02", 1): "first line has been changed",
	} {
		wantRefusal(damaged, codec(key), reason)
	}
}

func TestNothingIsWrittenWithoutAKey(t *testing.T) {
	for _, c := range []grant.Codec{codec(), codec(nil)} {
		var file strings.Builder
		if _, err := NewWriter(&file, c, noon); !problem.Is(err, problem.BadRequest) || file.Len() > 0 {
			t.Errorf("got %v and %q", err, &file)
		}
	}
}
