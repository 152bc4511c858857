package links

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"strings"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

func markLink(link string) string {
	if strings.HasPrefix(link, "keep") {
		return link
	}
	return "<" + link + ">"
}

// reference does the scanner's job with encoding/json, on a valid document held whole.
func reference(doc []byte) []byte {
	decoder := json.NewDecoder(bytes.NewReader(doc))
	decoder.UseNumber()
	if testrig.Must(decoder.Token()) != json.Delim('{') {
		return doc
	}
	var out []byte
	var copied int
	for decoder.More() {
		key := testrig.Must(decoder.Token())
		value, start := rawValue(decoder)
		if key != "links" || value[0] != '{' {
			continue
		}
		links := json.NewDecoder(bytes.NewReader(value))
		for testrig.Must(links.Token()); links.More(); {
			testrig.Must(links.Token())
			literal, offset := rawValue(links)
			var link string
			if literal[0] != '"' || len(literal) > longestLink || json.Unmarshal(literal, &link) != nil || markLink(link) == link {
				continue
			}
			out = appendQuoted(append(out, doc[copied:start+offset]...), markLink(link))
			copied = start + offset + len(literal)
		}
	}
	return append(out, doc[copied:]...)
}

func rawValue(decoder *json.Decoder) (value json.RawMessage, start int) {
	if err := decoder.Decode(&value); err != nil {
		panic(err)
	}
	return value, int(decoder.InputOffset()) - len(value)
}

func scanInChunks(doc []byte, seed uint64) (all []byte) {
	dice := rand.New(rand.NewPCG(seed, 1))
	scanner, longest := &Scanner{Rewrite: markLink}, 1+dice.IntN(64)
	for last := false; !last; {
		chunk := doc[:min(len(doc), dice.IntN(longest+1))]
		doc, last = doc[len(chunk):], len(chunk) == len(doc) && dice.IntN(2) == 0
		all = append(all, testrig.Must(scanner.Edit(nil, chunk, last))...)
	}
	return all
}

func randomJSON(dice *rand.Rand, depth int) string {
	pick := func(choices ...string) string { return choices[dice.IntN(len(choices))] }
	space := func() string { return pick("", "", " ", "\n\t") }
	kind := dice.IntN(6)
	if depth == 0 && kind > 0 {
		kind = 1
	} else if depth > 3 {
		kind = 3 + kind/2
	}
	var items []string
	switch kind {
	case 0:
		for range dice.IntN(4) {
			items = append(items, space()+randomJSON(dice, depth+1)+space())
		}
		return "[" + strings.Join(items, ",") + "]"
	case 1, 2:
		for range dice.IntN(5) {
			key := pick(`"links"`, `"links"`, `"\u006c\u0069\u006e\u006b\u0073"`, `"Links"`, `"next"`, `"\"links\""`, `"links`+strings.Repeat("s", 40)+`"`)
			items = append(items, space()+key+space()+":"+space()+randomJSON(dice, depth+1)+space())
		}
		return "{" + strings.Join(items, ",") + "}"
	case 3:
		return pick("null", "true", "9007199254740993", "-1.0e+2")
	}
	for range dice.IntN(5) {
		items = append(items, pick("keep", "links", `https:\/\/h/?a\u0026b`, `\"`, `\\`, "{", "}", "[", "]", ":", ",", "é", "¢ۛ|_~^", "a run of plain text", `\ud83d\ude00`))
	}
	return `"` + strings.Join(items, "") + `"`
}

func TestScannerAgreesWithEncodingJSONAtRandomChunkBoundaries(t *testing.T) {
	var changed int
	for seed := range uint64(5000) {
		doc := []byte(randomJSON(rand.New(rand.NewPCG(seed, 0)), 0))
		want := reference(doc)
		if got := scanInChunks(doc, seed); !bytes.Equal(got, want) {
			t.Fatalf("seed %d:\n in  %s\n got %s\nwant %s", seed, doc, got, want)
		}
		if !bytes.Equal(want, doc) {
			changed++
		}
	}
	if changed < 400 {
		t.Errorf("only %d documents had a link to rewrite", changed)
	}
}

func FuzzScanner(f *testing.F) {
	for _, doc := range []string{`{"a":[{"links":{"b":"c\"]"}}],"links" : {"next":"https:\/\/h\/?a=1\u0026b=2","last":null}}`, `{"links":{"a":"b`, `[{"links":{"a":"b"}}]`, `}}{"links":{"a":"\`, `{"links":["a"],"b":{"c":"d"}}`} {
		f.Add([]byte(doc), uint64(1))
	}
	f.Fuzz(func(t *testing.T, doc []byte, seed uint64) {
		whole, _ := (&Scanner{Rewrite: markLink}).Edit(nil, doc, true)
		same, _ := (&Scanner{Rewrite: func(link string) string { return link }}).Edit(nil, doc, true)
		switch {
		case !bytes.Equal(same, doc):
			t.Errorf("with no link changed, got %q", same)
		case !bytes.Equal(scanInChunks(doc, seed), whole):
			t.Errorf("the chunks give other than %q", whole)
		case json.Valid(doc) && !bytes.Equal(whole, reference(doc)):
			t.Errorf("got %q, want %q", whole, reference(doc))
		}
	})
}
