package importer

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/text/encoding/unicode"

	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/tokenstore"
)

func read(text string) *File { return Read([]byte(text), func(tokenstore.Grant) error { return nil }) }

const clean = "user,access_token,refresh_token,expires_at,account_id\n" +
	"alice,+a/b=,r1,2027-01-04T10:00:00Z,123456\n" +
	"bob@example.com,personal,,,\n"

var expiry = time.Date(2027, 1, 4, 10, 0, 0, 0, time.UTC)

func TestEveryFormGivesTheSameGrantsAsACleanFile(t *testing.T) {
	want := []Row{
		{User: "alice", Grant: testrig.Must(tokenstore.NewGrant(&oauth2.Token{AccessToken: "+a/b=", RefreshToken: "r1", Expiry: expiry}, "123456"))},
		{User: "bob@example.com", Grant: testrig.Must(tokenstore.NewGrant(&oauth2.Token{AccessToken: "personal"}, ""))},
	}
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		return testrig.Must(unicode.UTF16(order, mark).NewEncoder().String(clean))
	}
	const alice = `{"user":"alice","access_token":"+a\/b=","refresh_token":"r1","expires_at":1799056800,"account_id":123456}`
	const bob = `{"User":"bob@example.com","accessToken":"personal","refresh_token":null,"extra":[1]}`
	for name, text := range map[string]string{
		"clean":              clean,
		"byte-order mark":    "\uFEFF" + clean,
		"UTF-16 LE":          utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16 BE":          utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16 unmarked":    utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"Windows-1252":       "Zug\xe4nge \x96 Export\n" + strings.Replace(clean, "alice,", "alice\xa0,", 1),
		"semicolons":         "sep=;\n" + strings.ReplaceAll(clean, ",", ";"),
		"tabs":               strings.ReplaceAll(clean, ",", "\t"),
		"CRLF":               strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":                 strings.ReplaceAll(clean, "\n", "\r"),
		"padded":             strings.ReplaceAll(clean, ",", " , "),
		"title":              "[Export] of \"user, access_token\n,,,,\n\n" + clean,
		"empty rows":         strings.ReplaceAll(clean, "\n", "\n,,,,\n \n"),
		"joined twice":       clean + "\uFEFF" + clean,
		"nulls":              strings.Replace(clean, ",,,", `,NULL,\N,None`, 1),
		"float id":           strings.Replace(clean, "123456", "123456.0", 1),
		"email":              strings.Replace(clean, "user,", "E-Mail,", 1),
		"user_id and expiry": strings.NewReplacer("user,", "user_id,", "expires_at", "token_expiry").Replace(clean),
		"other header": "Notes,ACCOUNT ID, Expires-At ,Refresh Token,\"Access Token\",User,\n" +
			"\"two\nlines, \"\"quoted\"\"\",123456,2027-01-04 10:00:00,r1,+a/b=,alice,\n,,,,personal,bob@example.com",
		"JSON array":    "\uFEFF [\n" + alice + ",\r\n" + bob + "]\n",
		"JSON Lines":    alice + "\r\n\r\n" + bob,
		"JSON laid out": strings.ReplaceAll(alice+"\n"+bob, "{", "{\n"),
	} {
		f := read(text)
		same := slices.EqualFunc(f.Rows, want, func(a, b Row) bool { return a.User == b.User && a.Grant == b.Grant })
		if !same || f.Problems != nil {
			t.Errorf("%s: got %+v and %v", name, f.Rows, f.Problems)
		}
	}
}

func TestEveryProblemIsReportedWithItsLineAndNoToken(t *testing.T) {
	const header = "A title\nuser,access_token,expires_at,account_id\nfine,SECRET,,\n"
	for text, want := range map[string][]string{
		header + "a,SECRET,01/04/2027 10:00,\nb,SECRET,,1.2E+7\n\nfine,OTHERSECRET,,\n": {
			"4 expires_at is ambiguous", "5 account_id was turned into scientific", "7 this user is also on line 3",
		},
		header + "SECRET 1,#NAME?,46391.4,-1\n":                                 {"4 user must be", "4 access_token holds", "4 expires_at is a number", "4 account_id must be"},
		header + "1.23457E+11,SECRET,1.79906E+09,\n":                            {"4 user was turned", "4 expires_at was turned"},
		header + "a,SECRET,2027-02-30,\nb,x,2027-01-04 10:00 EST,\nc,x,SECRET,": {"4 expires_at is not", "5 expires_at is not", "6 expires_at is not"},
		header + "a,,,\nb,SECRET\nc,SECRET,,1,234\nd,\"SECRET":                  {"4 it has neither", "5 the row has 2", "6 the row has 5", "7 a quote"},
		"user,access_token,Access Token\na,SECRET,SECRET":                       {"1 two columns"},
		"user_id,email,access_token\n1,a@b.c,SECRET":                            {"1 several columns could name the user; the columns are user_id, email, access_token"},
		"Title\nperson;access_token\na;SECRET":                                  {"2 no column names the user; the columns are person, access_token"},
		"user,token\na,SECRET":                                                  {"1 no column is called access_token or refresh_token; the columns are user, token"},
		`{"who":"a","access_token":"SECRET"}`:                                   {"1 no column names the user; the columns are who, access_token"},
		"user,access_token,refresh tokn\na,x,SECRET\nb,x,SECRET2":               {"2 refresh tokn looks like a token"},
		"user,refresh_token\na,SECRET\nb,SECRET\n#REF!,r\nN/A,s":                {"3 this refresh token is also on line 2", "4 user must be", "5 user must be"},
		"alice,SECRET\n":       {"1 no header"},
		"user,access_token\n":  {"1 the file holds no"},
		"[]":                   {"1 the file holds no"},
		"PK\x03\x04\x00SECRET": {"1 this is not a text file"},
		`{"user":"a","access_token":"SECRET` + "\n\n" + `["SECRET"]` + "\n" + `{"user":"b","access_token":{}}`: {
			"1 this is not valid", "3 each grant must be", "4 access_token has the wrong type",
		},
		"[\n{\"user\":\"a\"},\n{\"user\":\"b\",\n\"access_token\":SECRET}\n]": {"2 it has neither", "4 this is not valid"},
		"[\n{\"user\":\"a\",\"access_token\":\"SECRET\"}":                     {"2 this is not valid"},
	} {
		f := read(text)
		matches := slices.EqualFunc(f.Problems, want, func(p Problem, want string) bool { return strings.HasPrefix(fmt.Sprint(p.Line, " ", p.Cause), want) })
		if !matches || strings.Contains(fmt.Sprint(f.Problems, f.Ignored), "SECRET") {
			t.Errorf("%q:\n got %v\nwant %q", text, f.Problems, want)
		}
	}
}

func TestColumnsThatAreNotReadAreNamed(t *testing.T) {
	if f := read("user,email,access_token,acount id\nalice,a@b.c,a,1\n"); !slices.Equal(f.Ignored, []string{"email", "acount id"}) || f.Rows[0].User != "alice" {
		t.Errorf("got %q", f.Ignored)
	}
}
