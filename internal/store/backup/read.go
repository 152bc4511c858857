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

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/base/text"
	"harvest-proxy/internal/store/grant"
)

// maxPartSize is far more than a page of grants takes.
const maxPartSize = 64 << 20

// unusable returns the error for a backup that cannot be imported.
func unusable(why string) error {
	return problem.New(problem.BadRequest, "The backup cannot be used, and nothing was imported: "+why+".")
}

var (
	errCutOff   = unusable("it is cut off before its end")
	errWrongKey = unusable("no key in PROXY_ENCRYPTION_KEYS decrypts it, or its first line has been changed. " +
		"Add the key that it was exported with")
)

// SniffLen is how much of a file's start HasSignature needs.
const SniffLen = 1024

// HasSignature reports whether a file with this start is meant to be a backup. The
// signature need not come first: Read then refuses the file, and can say why.
func HasSignature(start []byte) bool {
	return bytes.Contains(text.Decode(start), []byte(signature+" "))
}

// Read passes each part's grants to visit. The whole file is valid only if Read returns nil.
func Read(r io.Reader, codec grant.Codec, visit func(map[string]*grant.Record) error) error {
	// The file is read by words, so that it does not matter what became of its line ends.
	words := bufio.NewScanner(text.NewReader(r))
	words.Buffer(nil, maxPartSize)
	words.Split(bufio.ScanWords)
	header, err := readHeader(words, codec)
	if err != nil {
		return err
	}
	for n := 1; ; n++ {
		p, err := readPart(words, codec, header, n)
		if err != nil {
			return err
		}
		if p.Last {
			return checkEnd(words)
		}
		grants, err := p.decode()
		if err != nil {
			return err
		}
		if err := visit(grants); err != nil {
			return err
		}
	}
}

// readHeader reads the first line and tests the key. It returns the line without its encrypted word.
func readHeader(words *bufio.Scanner, codec grant.Codec) (string, error) {
	// They are the signature, the version, the time, the id and the test of the key.
	const wordCount = 5
	var fields []string
	for len(fields) < wordCount && words.Scan() {
		fields = append(fields, words.Text())
	}
	if len(fields) > 0 && fields[0] != signature {
		return "", unusable("it does not start with " + signature + ". Remove whatever stands before that")
	}
	if len(fields) < wordCount {
		return "", earlyEndError(words)
	}
	if n, _ := strconv.Atoi(fields[1]); n > version {
		return "", unusable(fmt.Sprintf("it has format version %d, so it takes a newer harvest-proxy", n))
	}
	header := strings.Join(fields[:wordCount-1], " ")
	if _, err := decrypt(codec, label(header, 0), fields[wordCount-1]); err != nil {
		return "", unlessCutOff(words, errWrongKey)
	}
	return header, nil
}

// readPart reads part n, counting from 1.
func readPart(words *bufio.Scanner, codec grant.Codec, header string, n int) (part, error) {
	if !words.Scan() {
		return part{}, earlyEndError(words)
	}
	damaged := unusable(fmt.Sprintf("line %d is damaged or out of place, or the line before it is missing", n+1))
	compressed, err := decrypt(codec, label(header, n), words.Text())
	if err != nil {
		return part{}, unlessCutOff(words, damaged)
	}
	var p part
	decompressor := flate.NewReader(bytes.NewReader(compressed))
	if err := json.NewDecoder(decompressor).Decode(&p); err != nil {
		return part{}, damaged
	}
	return p, nil
}

// checkEnd fails if anything follows the last part.
func checkEnd(words *bufio.Scanner) error {
	if words.Scan() {
		return unusable("there is more after its end. " +
			"Import each backup on its own, and keep the export's standard error out of the file")
	}
	return words.Err()
}

// unlessCutOff returns err for a word that did not decrypt. If that word
// is the file's last, though, the likelier reason is that it was cut off.
func unlessCutOff(words *bufio.Scanner, err error) error {
	if !words.Scan() {
		return earlyEndError(words)
	}
	return err
}

// earlyEndError says why there are no more words, though the last part has not come.
func earlyEndError(words *bufio.Scanner) error {
	if err := words.Err(); err != nil && !errors.Is(err, bufio.ErrTooLong) {
		return err
	}
	return errCutOff
}

func decrypt(codec grant.Codec, label, word string) ([]byte, error) {
	ciphertext, err := base64.StdEncoding.DecodeString(word)
	if err != nil {
		return nil, err
	}
	return codec.Decrypt(label, ciphertext)
}

func (p part) decode() (map[string]*grant.Record, error) {
	grants := make(map[string]*grant.Record, len(p.Grants))
	for _, e := range p.Grants {
		raw := grant.Raw{Record: secret.New(string(e.Record)), History: string(e.History)}
		// The time is needed only for a record with no history of its own.
		r, _, err := grant.Unencrypted.Decode(e.User, raw, time.Time{})
		if err != nil || !naming.ValidUser(e.User) {
			return nil, unusable("it holds a grant that takes a newer harvest-proxy")
		}
		grants[e.User] = &r
	}
	return grants, nil
}
