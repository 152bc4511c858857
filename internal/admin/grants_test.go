package admin

import (
	"bytes"
	"testing"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/tokenstore"
)

func TestOnlyV2NeedsTheAccountToBeANumber(t *testing.T) {
	for _, test := range []struct {
		version, account string
		valid            bool
	}{
		{"v2", "123456", true},
		{"v2", "", true},
		{"v2", "acme", false},
		{"v2", "1a1", false},
		{"v1", "acme", true},
	} {
		version, _ := harvest.APIVersionNamed(test.version)
		grants := &Grants{Harvest: &harvest.Client{APIVersion: version}}
		grant := testrig.Must(tokenstore.ParseGrant([]byte(`{"access_token":"a","account_id":"` + test.account + `"}`)))
		if err := grants.Check(grant); (err == nil) != test.valid {
			t.Errorf("%+v: got %v", test, err)
		}
	}
}

func TestAnImportLogsOnlyWhatItHasStored(t *testing.T) {
	f := newFixture(t)
	f.put("alice", f.harvest.Authorize("alice"))
	batch := map[string]tokenstore.Grant{
		"alice": toGrant(f.harvest.Authorize("alice")),
		"bob":   toGrant(f.harvest.Authorize("bob")),
	}
	if stored, err := f.grants.Import(t.Context(), batch, tokenstore.ImportOptions{DryRun: true}); stored != 1 || err != nil {
		t.Errorf("the dry run gave %d and %v", stored, err)
	}
	f.wantChanges()
	if stored, err := f.grants.Import(t.Context(), batch, tokenstore.ImportOptions{}); stored != 1 || err != nil {
		t.Errorf("got %d and %v", stored, err)
	}
	f.wantChanges("import bob")
}

func TestARestoreCountsWhatItReadsAndLogsWhatItStores(t *testing.T) {
	f := newFixture(t)
	f.grants.Store = f.newStore(tokenstore.Config{Keys: [][]byte{bytes.Repeat([]byte{7}, 32)}})
	f.put("alice", f.harvest.Authorize("alice"))
	f.put("bob", f.harvest.Authorize("bob"))
	skipped := func(user string, why error) { t.Errorf("%s was skipped: %v", user, why) }
	var backup bytes.Buffer
	testrig.Must(f.grants.Store.Export(t.Context(), &backup, skipped))
	testrig.Must(f.grants.Store.Delete(t.Context(), "bob"))

	var totalRead, totalStored int
	progress := func(read, stored int) {
		totalRead += read
		totalStored += stored
	}
	options := tokenstore.ImportOptions{Overwrite: true}
	err := f.grants.Restore(t.Context(), bytes.NewReader(backup.Bytes()), options, progress, skipped)
	if err != nil || totalRead != 2 || totalStored != 1 {
		t.Errorf("read %d and stored %d, with the error %v", totalRead, totalStored, err)
	}
	f.wantChanges("import bob")
}
