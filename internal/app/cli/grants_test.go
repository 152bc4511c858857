package cli

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/tokenstore"
)

func TestAGrantCanBePutShownListedAndDeleted(t *testing.T) {
	r := newRig(t)
	r.run("grants list --json").want(0, "", "").wantStdout("[]\n")
	const record = `{"access_token":"a","refresh_token":"r","expires_at":"2099-01-02T03:04:05Z","account_id":"42"}`
	r.pipe(record, "grants put alice").want(0, "active", `"via":"cli","action":"put","user":"alice"`)

	r.run("grants show alice").want(0, "", "").wantStdout(`USER          alice
STATE         active
EXPIRES       2099-01-02T03:04:05Z
ACCOUNT       42
LAST REFRESH  -
LAST ERROR    -
`)
	r.run("grants show alice --json").want(0, `{"user":"alice","state":"active","expires_at":"2099-01-02T03:04:05Z"`, "")
	r.run("grants list").want(0, "", "").wantStdout("" +
		"USER   STATE   EXPIRES               ACCOUNT  LAST REFRESH  LAST ERROR  NAME  EMAIL  COMPANY\n" +
		"alice  active  2099-01-02T03:04:05Z  42       -             -           -     -      -\n")
	r.run("grants list --json --state needs_reauthorization").want(0, "", "").wantStdout("[]\n")

	r.run("grants delete alice --json").want(0, "", "").wantStdout(`{"deleted":"alice"}` + "\n")
	for _, command := range []string{"show", "refresh", "delete"} {
		r.run("grants "+command+" alice").want(exitNotConnected, "", "harvest-proxy: ").wantStdout("")
	}
}

func TestPutStoresNothingFromBadInput(t *testing.T) {
	r := newRig(t)
	r.pipe("not JSON", "grants put alice").want(exitUsage, "", "nothing was stored")
	r.pipe(strings.Repeat(" ", admin.MaxInput+1), "grants put alice").want(exitUsage, "", "over the limit of 64 KiB")
	r.runArgs(t.Context(), strings.NewReader(`{"access_token":"a"}`), "grants", "put", "").want(exitUsage, "", "")
	r.run("grants list --json").wantStdout("[]\n")
}

func TestRefreshSavesTheNewTokensAndExitsWith4ForARevokedGrant(t *testing.T) {
	r := newRig(t)
	r.put("alice")
	// The fake accepts each refresh token once, so the second refresh shows that the first was saved.
	r.run("grants refresh alice").want(0, "active", "")
	r.run("grants refresh alice --json").want(0, `"state":"active"`, "")
	if calls := r.harvest.TokenCalls(); calls != 2 {
		t.Errorf("Harvest got %d refreshes", calls)
	}

	r.harvest.Revoke(r.put("bob").RefreshToken)
	r.run("grants refresh --state active").
		want(exitReauthorize, "1 refreshed, 1 need reauthorization, 0 failed", "bob: needs reauthorization\n")
	r.run("grants refresh bob").want(exitReauthorize, "", "harvest-proxy: ").wantStdout("")
}

func TestImportStoresAWholeTableOrNoneOfIt(t *testing.T) {
	r := newRig(t)
	const table = "user,access_token,colour\nalice,a1,red\nbob,b1,red\nbob,b1,red\n"
	r.pipe(table+"carol,,red\n", "grants import -").want(exitUsage, "", "line 5: ")
	r.run("grants import "+t.TempDir()+"/missing").want(exitUsage, "", "missing")
	r.pipe(table, "grants import --dry-run -").want(0, "dry run, nothing stored: 2 imported", "")
	r.run("grants list --json").wantStdout("[]\n")

	file := testrig.File(t, table)
	r.run("grants import "+file).want(0, "2 imported, 0 kept as they were, 1 repeated rows", "ignored columns: colour")
	r.run("grants import "+file).want(0, "0 imported, 2 kept", "").want(0, "--overwrite replaces it", "")
	r.pipe("user,access_token\nalice,a2\n", "grants import --overwrite --json -").
		want(0, "", "").wantStdout(`{"imported":1,"kept":0,"repeated":0,"dry_run":false}` + "\n")
}

func TestImportStoresEveryBatchOfALongTable(t *testing.T) {
	r := newRig(t)
	const users = importBatchSize + 1
	var table strings.Builder
	table.WriteString("user,access_token\n")
	for i := range users {
		fmt.Fprintf(&table, "user%d,token%d\n", i, i)
	}
	r.pipe(table.String(), "grants import -").want(0, fmt.Sprint(users, " imported, 0 kept"), "")

	var listed []tokenstore.Status
	err := json.Unmarshal([]byte(r.run("grants list --json").stdout), &listed)
	if err != nil || len(listed) != users {
		t.Errorf("%d are listed: %v", len(listed), err)
	}
}

func TestABackupIsRestoredFromAPipeOrAFile(t *testing.T) {
	r := newRig(t)
	r.set("PROXY_ENCRYPTION_KEYS=" + r.newKey())
	r.run("grants export").want(0, "", "the backup is empty")
	r.put("alice")
	r.put("bob")
	backup := r.run("grants export").want(0, "", `"grants":2`).stdout

	r.redis.Do("FLUSHALL")
	r.pipe(backup[:len(backup)-10], "grants import -").want(exitUsage, "", "harvest-proxy: ")
	r.run("grants list --json").wantStdout("[]\n")
	r.pipe(backup, "grants import -").want(0, "2 imported, 0 kept", "")
	r.run("grants import "+testrig.File(t, backup)).want(0, "0 imported, 2 kept", "").want(0, "the same or a later state", "")
	r.run("grants refresh alice").want(0, "active", "")
}

func TestRekeyAndExportNameWhatTheyCannotDecrypt(t *testing.T) {
	r := newRig(t)
	r.run("grants rekey").want(exitUsage, "", "PROXY_ENCRYPTION_KEYS is not set")
	oldKey := r.newKey()
	newKey := r.newKey()
	r.set("PROXY_ENCRYPTION_KEYS=" + oldKey)
	r.put("alice")

	r.set("PROXY_ENCRYPTION_KEYS=" + newKey)
	r.run("grants rekey").want(exitFailed, "0 rewritten, 1 unreadable", "alice: ")
	r.run("grants export").want(exitFailed, "", "could not be read: 1 of 1")

	r.set("PROXY_ENCRYPTION_KEYS=" + newKey + "," + oldKey)
	r.run("grants rekey").want(0, "", "can go").wantStdout("1 rewritten, 0 unreadable\n")
	r.run("grants rekey").want(0, "", "can go").wantStdout("0 rewritten, 0 unreadable\n")
	r.set("PROXY_ENCRYPTION_KEYS=" + newKey)
	r.run("grants show alice").want(0, "active", "")
}

func TestAJSONListIsValidOnlyAfterItsLastPage(t *testing.T) {
	var out strings.Builder
	printer := &jsonPrinter{w: &out}
	pages := [][]tokenstore.Status{nil, {{User: "alice"}}, {{User: "bob"}}, nil}
	for i, page := range pages {
		last := i == len(pages)-1
		testrig.Must(0, printer.printPage(page, last))
		if json.Valid([]byte(out.String())) != last {
			t.Errorf("after page %d: %s", i, &out)
		}
	}
}

func TestATableHasOneHeaderAndItsColumnsOnlyWiden(t *testing.T) {
	var out strings.Builder
	printer := &tablePrinter{w: &out}
	for _, user := range []string{"al", "géraldine", "bo"} {
		testrig.Must(0, printer.printPage([]tokenstore.Status{{User: user, State: "active"}}, false))
	}
	lines := strings.Split(out.String(), "\n")
	for i, want := range []string{"USER  STATE", "al    active", "géraldine  active", "bo         active"} {
		if !strings.HasPrefix(lines[i], want) {
			t.Errorf("line %d is %q, want it to start with %q", i, lines[i], want)
		}
	}
}
