package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/testrig"
)

// captures returns the first group of each match.
func captures(pattern, text string) (groups []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		groups = append(groups, match[1])
	}
	return groups
}

func quoted(cell string) []string { return captures("`([^`]+)`", cell) }

// referenceRows returns the cells of the table under one of the reference's headings.
func referenceRows(heading string) (rows [][]string) {
	_, section, _ := strings.Cut(readFile("../../../docs/reference.md"), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, row := range captures(`(?m)^\|( .*)\|$`, section)[1:] {
		rows = append(rows, strings.Split(row, "|"))
	}
	return rows
}

func wantInStep(t *testing.T, reference, code []string) {
	t.Helper()
	for _, entry := range code {
		if !slices.Contains(reference, entry) {
			t.Errorf("the reference lacks: %s", entry)
		}
	}
	for _, entry := range reference {
		if !slices.Contains(code, entry) {
			t.Errorf("only the reference has: %s", entry)
		}
	}
}

func TestReferenceHasEachSettingWithItsDefault(t *testing.T) {
	var reference, code []string
	defaults := map[string]string{}
	for _, setting := range settings.All() {
		if code, defaults[setting.Name] = append(code, setting.Name), setting.Default; setting.Secret {
			code = append(code, setting.Name+"_FILE")
		}
		if setting.About == "" {
			t.Errorf("the help says nothing of %s", setting.Name)
		}
	}
	for _, row := range referenceRows("Settings") {
		for i, name := range quoted(row[0]) {
			if reference = append(reference, name); strings.Contains(row[0], "`"+name+"` †") {
				reference = append(reference, name+"_FILE")
			}
			if stated := quoted(row[1]); defaults[name] != "" && (i >= len(stated) || stated[i] != defaults[name]) {
				t.Errorf("%s defaults to %s, but the reference says%s", name, defaults[name], row[1])
			}
		}
	}
	wantInStep(t, reference, code)
}

func TestReferenceHasEachErrorWithItsStatus(t *testing.T) {
	var reference, code []string
	for _, c := range problem.Codes() {
		code = append(code, fmt.Sprint(c.Status(), " ", c))
	}
	for _, row := range referenceRows("Errors") {
		reference = append(reference, strings.TrimSpace(row[0])+" "+quoted(row[1])[0])
	}
	wantInStep(t, reference, code)
}

func TestReferenceHasEachMetricWithItsLabels(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	page := f.fetch("GET", f.settledPod().ops+"/metrics", "").body
	var reference, code []string
	for _, name := range captures(`# TYPE harvest_proxy_(\w+)`, page) {
		code = append(code, name)
		for _, labels := range captures(`(?m)^harvest_proxy_`+name+`\{(.*)\}`, page) {
			words := captures(`(\w+)="`, labels)
			// These have their values in other tables, or take them from the build or the callers.
			if !slices.Contains([]string{"requests_total", "errors_total", "build_info"}, name) && !strings.HasPrefix(name, "caller_") {
				words = append(words, captures(`="(\w+)"`, labels)...)
			}
			for _, word := range words {
				code = append(code, name+" "+word)
			}
		}
	}
	for _, row := range referenceRows("Metrics") {
		name := quoted(row[0])[0]
		reference = append(reference, name)
		for _, word := range quoted(row[1]) {
			reference = append(reference, name+" "+word)
		}
	}
	wantInStep(t, reference, code)
}

func TestEachLinkInTheManualLeadsSomewhere(t *testing.T) {
	for _, page := range append(testrig.Must(filepath.Glob("../../../docs/*.md")), "../../../README.md") {
		for _, link := range captures(`\]\(([^:)]+)\)`, readFile(page)) {
			file, anchor, _ := strings.Cut(link, "#")
			target := page
			if file != "" {
				target = filepath.Join(filepath.Dir(page), file)
			}
			text, err := os.ReadFile(target)
			isAnchor := func(heading string) bool {
				return strings.ToLower(strings.NewReplacer(" ", "-", ":", "", "?", "", ",", "", "'", "").Replace(heading)) == anchor
			}
			if err != nil || anchor != "" && !slices.ContainsFunc(captures(`(?m)^#+ (.*)`, string(text)), isAnchor) {
				t.Errorf("%s has a broken link to %s", filepath.Base(page), link)
			}
		}
	}
}
