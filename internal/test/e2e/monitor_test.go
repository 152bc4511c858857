package e2e

import (
	"bufio"
	"fmt"
	"net"
	"strings"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// periodicCalls has a key of each call that a pod makes on a timer, with the time between two such calls.
var periodicCalls = map[string]time.Duration{
	"harvest:{usage}:":     2 * time.Second,
	"harvest:{index}:keys": 5 * time.Second,
}

// commandsDuring returns the commands that one pod sends to Redis while work runs. It leaves out
// the periodic calls, as far as the time that has passed accounts for them.
func (f *fixture) commandsDuring(work func()) (commands []string) {
	began := time.Now()
	lines := f.monitor(work)
	allowed := map[string]int{}
	for key, interval := range periodicCalls {
		allowed[key] = 1 + int(time.Since(began)/interval)
	}
	for _, line := range lines {
		key := periodicKeyIn(line)
		switch {
		case key != "" && strings.Contains(line, `] "eval" `):
			// This repeats the first call, for which Redis lacked the script.
		case allowed[key] > 0:
			allowed[key]--
		default:
			commands = append(commands, line)
		}
	}
	return commands
}

func periodicKeyIn(command string) string {
	for key := range periodicCalls {
		if strings.Contains(command, key) {
			return key
		}
	}
	return ""
}

// monitor returns MONITOR's line for each command that a client sends while work runs, apart from those that set a
// connection up. A pod needs another connection whenever two of its calls happen to overlap.
func (f *fixture) monitor(work func()) (commands []string) {
	const end = "the work is done"
	conn := testrig.Must(net.Dial("tcp", f.redis.Addr))
	defer func() { _ = conn.Close() }()
	lines := bufio.NewReader(conn)
	fmt.Fprint(conn, "MONITOR\r\n")
	testrig.Must(lines.ReadString('\n'))
	work()
	f.redis.Do("ECHO", end)
	for {
		line := testrig.Must(lines.ReadString('\n'))
		if strings.Contains(line, end) {
			return commands
		}
		fromScript := strings.Contains(line, " lua] ")
		setsUp := strings.Contains(line, `] "hello" `) || strings.Contains(line, `] "client" `)
		if !fromScript && !setsUp {
			commands = append(commands, line)
		}
	}
}
