//go:build linux

package bench

import (
	"fmt"
	"strconv"
	"time"

	"harvest-proxy/internal/test/testrig"
)

func (b *bench) idle() {
	type sample struct{ cpu, commands float64 }
	var pods []*subject
	var samplers []func() sample
	for _, grants := range []int{b.grants, 10 * b.grants} {
		// Far more often than by default, for there to be something to measure.
		redis, environ := b.deployment("PROXY_SWEEP_INTERVAL=500ms")
		b.connect(environ, "user", grants, lasting, madeUp)
		pod := b.pod(fmt.Sprint(grants, " grants"), environ)
		pods, samplers = append(pods, pod), append(samplers, func() sample {
			commands := testrig.Must(strconv.ParseFloat(redis.Info("stats", "total_commands_processed"), 64))
			return sample{microseconds(cpuTime(pod.Process)), commands}
		})
		b.show("Redis MB, "+pod.name, series{testrig.Must(strconv.ParseFloat(redis.Info("memory", "used_memory"), 64)) / 1e6})
	}
	for _, pod := range pods {
		pod.AwaitLog("repair scan finished")
	}
	// The next scan is further off than these rounds last.
	var cpu, commands [2]series
	for range b.rounds {
		before := []sample{samplers[0](), samplers[1]()}
		time.Sleep(b.round)
		for i, sampler := range samplers {
			after := sampler()
			cpu[i] = append(cpu[i], (after.cpu-before[i].cpu)/b.round.Seconds())
			commands[i] = append(commands[i], (after.commands-before[i].commands)/b.round.Seconds())
		}
	}
	small, large := megabytes(pods[0].Process, "VmRSS"), megabytes(pods[1].Process, "VmRSS")
	b.show("CPU µs a second, "+pods[0].name, cpu[0])
	b.show("Redis commands a second, "+pods[0].name, commands[0])
	b.show("resident MB, "+pods[0].name, series{small})
	b.atMost(1.2, "CPU with ten times the grants, over that", cpu[1].over(cpu[0]))
	b.atMost(1.2, "commands with ten times the grants, over that", commands[1].over(commands[0]))
	b.atMost(1.2, "memory with ten times the grants, over that", series{large / small})
}
