package backup

import (
	"bufio"
	"bytes"
	"compress/flate"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/text"
	"harvest-proxy/internal/username"
)

// maxPart is far more than a page of grants takes.
const maxPart = 64 << 20

func refusal(why string) error {
	return problem.New(problem.BadRequest, "The backup cannot be used, and nothing was imported: "+why+".")
}

var (
	errCutOff   = refusal("it is cut off before its end")
	errWrongKey = refusal("no key in PROXY_ENCRYPTION_KEYS opens it, or its first line has been changed. Add the key that it was exported with")
)

// StartSize is enough of a file for Is.
const StartSize = 1024

// Is reports whether a file that starts so is meant to be a backup. Whatever
// stands before the signature is then refused by Read, which can say why.
func Is(start []byte) bool { return bytes.Contains(text.Decode(start), []byte(signature+" ")) }

// Read passes each part's grants to visit. The file is sound only if it returns nil.
func Read(r io.Reader, codec grant.Codec, visit func(map[string]*grant.Record) error) error {
	// White space, of whatever system, only separates.
	words := bufio.NewScanner(text.NewReader(r))
	words.Buffer(nil, maxPart)
	words.Split(bufio.ScanWords)
	header, err := readHeader(words, codec)
	for n := 1; err == nil; n++ {
		if !words.Scan() {
			return ended(words)
		}
		var p part
		var grants map[string]*grant.Record
		switch packed, opens := open(codec, label(header, n), words.Text()); {
		case !opens && !words.Scan():
			return ended(words)
		case !opens, json.NewDecoder(flate.NewReader(bytes.NewReader(packed))).Decode(&p) != nil:
			return refusal(fmt.Sprintf("line %d is damaged or out of place, or the line before it is missing", n+1))
		case p.Last && words.Scan():
			return refusal("there is more after its end. Import each backup on its own, and keep the export's standard error out of the file")
		case p.Last:
			return words.Err()
		}
		if grants, err = p.decode(); err == nil {
			err = visit(grants)
		}
	}
	return err
}

// ended says why there are no more words.
func ended(words *bufio.Scanner) error {
	if err := words.Err(); err != nil && !errors.Is(err, bufio.ErrTooLong) {
		return err
	}
	return errCutOff
}

func readHeader(words *bufio.Scanner, codec grant.Codec) (string, error) {
	var fields []string
	for len(fields) < 5 && words.Scan() {
		fields = append(fields, words.Text())
	}
	if len(fields) > 0 && fields[0] != signature {
		return "", refusal("it does not start with " + signature + ". Remove whatever stands before that")
	}
	if len(fields) < 5 {
		return "", ended(words)
	}
	if n, _ := strconv.Atoi(fields[1]); n > version {
		return "", refusal(fmt.Sprintf("it has format version %d, so it takes a newer harvest-proxy", n))
	}
	header := strings.Join(fields[:4], " ")
	switch _, opens := open(codec, label(header, 0), fields[4]); {
	case opens:
		return header, nil
	case !words.Scan():
		return "", ended(words)
	}
	return "", errWrongKey
}

func open(codec grant.Codec, label, word string) (plain []byte, opens bool) {
	sealed, err := base64.StdEncoding.DecodeString(word)
	if err == nil {
		plain, err = codec.Open(label, sealed)
	}
	return plain, err == nil
}

func (p part) decode() (map[string]*grant.Record, error) {
	grants := make(map[string]*grant.Record, len(p.Grants))
	for _, e := range p.Grants {
		// The time is needed only for a record with no history of its own.
		r, _, err := grant.Unsealed.Decode(e.User, grant.Raw{Record: secret.New(string(e.Record)), History: string(e.History)}, time.Time{})
		if err != nil || !username.Valid(e.User) {
			return nil, refusal("it holds a grant that takes a newer harvest-proxy")
		}
		grants[e.User] = &r
	}
	return grants, nil
}
