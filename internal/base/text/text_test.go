package text

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

// unicodeFiles all hold "aé\n".
var unicodeFiles = map[string]string{
	"UTF-8":                  "aé\n",
	"UTF-8 with its mark":    "\uFEFFaé\n",
	"UTF-16LE":               "a\x00\xe9\x00\n\x00",
	"UTF-16LE with its mark": "\xff\xfea\x00\xe9\x00\n\x00",
	"UTF-16BE":               "\x00a\x00\xe9\x00\n",
	"UTF-16BE with its mark": "\xfe\xff\x00a\x00\xe9\x00\n",
}

func TestUnicodeIsReadInEveryEncoding(t *testing.T) {
	for name, file := range unicodeFiles {
		if got := Decode([]byte(file)); string(got) != "aé\n" {
			t.Errorf("%s: Decode gave %q", name, got)
		}
		got, err := io.ReadAll(NewReader(iotest.OneByteReader(strings.NewReader(file))))
		if err != nil || string(got) != "aé\n" {
			t.Errorf("%s: NewReader gave %q and the error %v", name, got, err)
		}
	}
}

func TestDecodeUndoesWhatEditorsAndShellsAdd(t *testing.T) {
	for file, want := range map[string]string{
		"":                          "",
		"a":                         "a",
		"a\r\nb\rc\n":               "a\nb\nc\n",
		"\uFEFFa\n\uFEFFb\n":        "a\nb\n",
		"a\r\n\x1a":                 "a\n",
		"caf\xe9 \x80":              "café €",
		"\xef\xbb\xbfcaf\xe9":       "café",
		"\xff\xfea\x00\r\x00\n\x00": "a\n",
	} {
		if got := Decode([]byte(file)); string(got) != want {
			t.Errorf("%q: got %q, want %q", file, got, want)
		}
	}
}

func TestNewReaderPassesOnShortFilesAndFailures(t *testing.T) {
	for _, file := range []string{"", "a", "ab"} {
		if got, err := io.ReadAll(NewReader(strings.NewReader(file))); err != nil || string(got) != file {
			t.Errorf("%q: got %q and the error %v", file, got, err)
		}
	}
	if _, err := io.ReadAll(NewReader(iotest.ErrReader(io.ErrClosedPipe))); err == nil {
		t.Error("a failure to read was taken for an empty file")
	}
}

func TestNearestForgivesATypoButNotAnotherWord(t *testing.T) {
	names := []string{"put", "import", "export", "PROXY_ALLOWED_USERS", "PROXY_ALLOWED_HOSTS"}
	for given, want := range map[string]string{
		"proxy-allowed-users": "PROXY_ALLOWED_USERS",
		"PROXY_ALLWED_USER":   "PROXY_ALLOWED_USERS",
		"PROXY_USERS_ALLOWED": "PROXY_ALLOWED_USERS",
		"PROXY_ALLOWED_HOST":  "PROXY_ALLOWED_HOSTS",
		"PRXY_ALLWED_USER":    "",
		"pat":                 "put",
		"get":                 "",
		"improt":              "import",
		"export":              "export",
		"report":              "",
		"":                    "",
	} {
		if got := Nearest(given, names); got != want {
			t.Errorf("%q: got %q, want %q", given, got, want)
		}
	}
}
