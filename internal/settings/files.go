package settings

import (
	"io"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/base/text"
)

// maxFileSize is several times a bundle of every public CA.
const maxFileSize = 1 << 20

var tlsFiles = []string{"REDIS_CA_FILE", "REDIS_CERT_FILE", "REDIS_KEY_FILE"}

// files has the content of each file that could be read, by the setting that names it.
type files map[string]secret.Value

// pem returns a file of certificates or keys in UTF-8, however it was saved.
func (f files) pem(name string) []byte { return text.Decode([]byte(f[name].Reveal())) }

// fileSettings returns the names of the settings that name a file.
func fileSettings() (names []string) {
	for _, setting := range All() {
		if setting.Secret {
			names = append(names, setting.Name+"_FILE")
		}
	}
	return slices.Concat(names, tlsFiles, gatewayFiles, forwarderFiles)
}

// readFiles reads the files that vars name, and leaves out those that cannot be read.
func readFiles(vars variables) files {
	found := files{}
	for _, name := range fileSettings() {
		path := trim(vars.get(name))
		if content, err := readFile(path); err == nil {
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
	return io.ReadAll(io.LimitReader(file, maxFileSize))
}

// secretValue returns a secret's value, from its variable or else from its file.
func (s *Settings) secretValue(name string, bad InvalidError) string {
	fileSetting := name + "_FILE"
	file, read := s.files[fileSetting]
	if !read {
		return s.vars.get(name)
	}
	bad.require(s.vars.get(name) == "", fileSetting, "cannot be set together with "+name)
	content := file.Reveal()
	// Windows PowerShell writes UTF-16, which has zero bytes. A Redis password may be any other bytes.
	isUTF16 := strings.ContainsRune(content, 0)
	otherEncoding := !utf8.ValidString(content) && name != "REDIS_PASSWORD"
	if isUTF16 || otherEncoding {
		content = string(text.Decode([]byte(content)))
	}
	content = strings.TrimRight(strings.TrimPrefix(content, "\uFEFF"), "\r\n")
	// An empty key file must not quietly turn encryption off.
	bad.require(trim(content) != "", fileSetting, "names an empty file")
	return content
}
