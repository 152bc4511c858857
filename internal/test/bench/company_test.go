//go:build linux

package bench

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/http/cookiejar"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// cost runs a command to its end, and returns its seconds and its peak memory.
func (b *bench) cost(environ []string, stdin io.Reader, stdout io.Writer, args ...string) (seconds, peak float64) {
	var log strings.Builder
	cmd := exec.CommandContext(b.Context(), testrig.Program("harvest-proxy"), args...)
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = environ, stdin, stdout, &log
	began, done := time.Now(), make(chan error)
	testrig.Must(0, cmd.Start())
	go func() { done <- cmd.Wait() }()
	// What the system reports at the exit includes this process's memory, from before the program began.
	for tick := time.Tick(10 * time.Millisecond); ; <-tick {
		peak = max(peak, statusMegabytes(cmd.Process.Pid, "VmHWM"))
		select {
		case err := <-done:
			if err != nil {
				b.Fatalf("%v: %v\n%s", args, err, &log)
			}
			return time.Since(began).Seconds(), peak
		default:
		}
	}
}

func (b *bench) backup() {
	var seconds, peaks [2][2]float64
	for size, grants := range []int{b.grants, 10 * b.grants} {
		redis, environ := b.deployment("LOG_LEVEL=warn")
		b.connect(environ, "user", grants, lasting, madeUp)
		file := testrig.Must(os.Create(filepath.Join(b.TempDir(), "backup")))
		seconds[0][size], peaks[0][size] = b.cost(environ, nil, file, "grants", "export")
		length := testrig.Must(file.Seek(0, io.SeekCurrent))
		redis.Do("FLUSHALL")
		var counts strings.Builder
		// It comes through a pipe, which cannot be read twice.
		seconds[1][size], peaks[1][size] = b.cost(environ, io.NewSectionReader(file, 0, length), &counts, "grants", "import", "-")
		if testrig.Must(0, file.Close()); !strings.HasPrefix(counts.String(), fmt.Sprint(grants, " imported")) {
			b.Errorf("the import printed %s", &counts)
		}
		b.show(fmt.Sprint("MB of backup, ", grants, " grants"), series{float64(length) / 1e6})
	}
	for i, name := range []string{"export", "import"} {
		b.show(fmt.Sprint("seconds to ", name, " ", 10*b.grants), series{seconds[i][1]})
		b.show("peak MB to "+name+" them", series{peaks[i][1]})
		b.atMost(15, "time, over that for a tenth as many", series{seconds[i][1] / seconds[i][0]})
		b.atMost(1.2, "memory, likewise", series{peaks[i][1] / peaks[i][0]})
	}
}

func (b *bench) console() {
	token := rand.Text()
	b.client.Jar = testrig.Must(cookiejar.New(nil))
	var pods []*subject
	for _, grants := range []int{b.grants, 10 * b.grants} {
		_, environ := b.deployment("PROXY_ADMIN_TOKEN=" + token)
		b.connect(environ, "user", grants, lasting, madeUp)
		pods = append(pods, b.pod(fmt.Sprint(grants, " grants"), environ))
		pods[len(pods)-1].AwaitLog("repair scan finished")
	}
	// One session serves both pods. The sign-in leads to the overview, which starts the first scan.
	testrig.Must(b.client.PostForm(pods[0].ops+"/console/sign-in", url.Values{"token": {token}})).Body.Close()
	milliseconds := func(pod *subject, query, want string) float64 {
		var page strings.Builder
		began := time.Now()
		if b.get(pod.ops+"/console/grants?"+query, &page); !strings.Contains(page.String(), want) {
			b.Fatalf("%s lacks %q", query, want)
		}
		return microseconds(time.Since(began)) / 1000
	}
	const search = "q=user1+123456"
	milliseconds(pods[0], search, ">user1<")
	before, first := megabytes(pods[1].Process, "VmRSS"), milliseconds(pods[1], "", "1 to 25")
	b.show("ms for the first page, "+pods[1].name, series{first})
	b.show("ms until the first search is answered", series{first + milliseconds(pods[1], search, ">user1<")})
	for _, c := range []struct{ name, query, want string }{{"the last page", "page=99999", ">user9"}, {"a search", search, ">user1<"}, {"a state", "state=active&page=2", ">user"}} {
		times := interleave(b.rounds, 2, func(i int) float64 { return milliseconds(pods[i], c.query, c.want) })
		b.show("ms for "+c.name+", "+pods[1].name, times[1])
		b.atMost(5, "that, over the time with a tenth as many grants", times[1].over(times[0]))
	}
	b.show("MB that the pod has grown by", series{megabytes(pods[1].Process, "VmHWM") - before})
}
