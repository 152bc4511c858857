package deploycheck

import (
	"regexp"
	"strings"
	"testing"
)

var (
	nextHeading = regexp.MustCompile(`\n##+ `)
	yamlBlock   = regexp.MustCompile("(?s)```yaml\n(.*?)```")
)

// yamlUnder returns the YAML blocks of one section of a page in docs, which must have count of them.
func yamlUnder(t *testing.T, page, heading string, count int) (blocks []string) {
	t.Helper()
	_, rest, _ := strings.Cut(readFile(root+"/docs/"+page), "# "+heading+"\n")
	section := nextHeading.Split(rest, 2)[0]
	for _, match := range yamlBlock.FindAllStringSubmatch(section, -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) != count {
		t.Fatalf("%s has %d blocks of YAML under %q, want %d", page, len(blocks), heading, count)
	}
	return blocks
}
