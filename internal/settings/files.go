package settings

import (
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/text"
)

// maxFile is several times a bundle of every public CA.
const maxFile = 1 << 20

var tlsFiles = []string{"REDIS_CA_FILE", "REDIS_CERT_FILE", "REDIS_KEY_FILE"}

// files has the content of each file that could be read, by the setting that names it.
type files map[string]secret.Value

// fileSettings returns the names of the settings that name a file.
func fileSettings() (names []string) {
	for _, setting := range All() {
		if setting.Secret {
			names = append(names, setting.Name+"_FILE")
		}
	}
	return append(names, tlsFiles...)
}

func readFiles(vars variables) files {
	found := files{}
	for _, name := range fileSettings() {
		if content, err := readFile(tidy(vars.get(name))); err == nil {
			found[name] = secret.New(string(content))
		}
	}
	return found
}

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return io.ReadAll(io.LimitReader(file, maxFile))
}

// secretOf returns a secret's value, from its variable or else from its file.
func (s *Settings) secretOf(name string, bad InvalidError) string {
	twin := name + "_FILE"
	file, read := s.files[twin]
	if !read {
		return s.vars.get(name)
	}
	bad.require(s.vars.get(name) == "", twin, "cannot be set together with "+name)
	content := file.Reveal()
	if strings.ContainsRune(content, 0) || !utf8.ValidString(content) && name != "REDIS_PASSWORD" {
		// Windows PowerShell writes UTF-16.
		content = string(text.Decode([]byte(content)))
	}
	content = strings.TrimRight(strings.TrimPrefix(content, "\uFEFF"), "\r\n")
	// An empty key file must not quietly turn sealing off.
	bad.require(tidy(content) != "", twin, "names an empty file")
	return content
}
