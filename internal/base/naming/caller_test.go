package naming

import (
	"strings"
	"testing"
)

func TestAnyTextGivesAValidName(t *testing.T) {
	for text, want := range map[string]string{
		"web": "web", "Sync_2.eu-west": "Sync_2.eu-west", "": OtherCaller, "…": OtherCaller, "_a b{c}\n": "a-b-c--", "büro": "b-ro", "a\xff": "a-",
		strings.Repeat("a", 64): strings.Repeat("a", 63),
	} {
		if got := CallerFrom(text); got != want || !ValidCaller(got) || ValidCaller(text) != (text == want) {
			t.Errorf("%q gives %q, and is valid: %v", text, got, ValidCaller(text))
		}
	}
}
