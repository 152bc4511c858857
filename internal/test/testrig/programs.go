package testrig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
)

// built returns the folder of the programs, and builds them the first time.
var built func() string

// isolatedWith is set, to that folder, in the process that Isolated starts.
const isolatedWith = "TESTRIG_ISOLATED_WITH"

// InNamespace reports whether Isolated has started this process.
func InNamespace() bool { return os.Getenv(isolatedWith) != "" }

// RunWithPrograms is a TestMain for tests that run the built programs.
func RunWithPrograms(m *testing.M, buildFlags ...string) {
	if dir := os.Getenv(isolatedWith); dir != "" {
		built = func() string { return dir }
		os.Exit(m.Run())
	}
	dir := Must(os.MkdirTemp("", "harvest-proxy-programs"))
	built = sync.OnceValue(func() string {
		if out, err := exec.Command("go", slices.Concat([]string{"build", "-o", dir}, buildFlags, []string{"harvest-proxy/cmd/..."})...).CombinedOutput(); err != nil {
			panic(fmt.Sprintf("building the programs: %v\n%s", err, out))
		}
		return dir
	})
	code := m.Run()
	_ = os.RemoveAll(dir)
	os.Exit(code)
}

// Program returns the path of one of the programs in cmd.
func Program(name string) string { return filepath.Join(built(), name) }

// AwaitLog waits until the process, which must keep running, has printed text.
func (p *Process) AwaitLog(text string) {
	p.t.Helper()
	Eventually(p.t, "the log says "+text, func() bool {
		exited := p.Exited()
		if strings.Contains(p.Output.String(), text) {
			return true
		}
		if exited {
			p.t.Fatalf("%s exited:\n%s", p.cmd.Path, &p.Output)
		}
		return false
	})
}

// PortURL waits until a proxy listens, and returns the URL of its port "proxy", "ops" or "connect".
func (p *Process) PortURL(name string) string {
	p.t.Helper()
	p.AwaitLog("listening")
	return "http://" + regexp.MustCompile(name + `(?:":"|=)([0-9.:]+)`).FindStringSubmatch(p.Output.String())[1]
}

// Sum adds up the series on a metrics page that start with name, which may include labels.
func Sum(page, name string) (sum float64) {
	for line := range strings.Lines(page) {
		if strings.HasPrefix(line, name) {
			sum += Must(strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64))
		}
	}
	return sum
}
