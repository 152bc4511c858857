package harvest

import (
	"strings"
	"testing"
)

func TestVerbsAreActionsAndNounsThatResembleThemAreNot(t *testing.T) {
	const verbs = "toggle activate deactivate reset_password re_open restart stop add update delete mark_as_sent mark_as_draft"
	for segment := range strings.FieldsSeq(verbs) {
		if !IsAction(segment) {
			t.Errorf("%q counts as a read", segment)
		}
	}
	for _, segment := range []string{"", "123", "time_entries", "addresses", "updated", "stops", "mark_as", "show"} {
		if IsAction(segment) {
			t.Errorf("%q counts as an action", segment)
		}
	}
}
