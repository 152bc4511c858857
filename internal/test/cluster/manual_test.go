//go:build linux

package cluster

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

var codeBlock = regexp.MustCompile("(?s)```(?:sh|yaml)\n(.*?)```")

// codeBlocks returns the commands or the YAML that a page of the manual has under a heading. There must be count
// blocks, so that a test cannot miss one that is added.
func codeBlocks(t testing.TB, page, heading string, count int) []string {
	t.Helper()
	text := string(testrig.Must(os.ReadFile(filepath.Join(root, "docs", page))))
	_, section, _ := strings.Cut(text, "# "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n##")
	var blocks []string
	for _, match := range codeBlock.FindAllStringSubmatch(section, -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) != count {
		t.Fatalf("%s has %d blocks of code under %q, and the test knows of %d", page, len(blocks), heading, count)
	}
	return blocks
}
