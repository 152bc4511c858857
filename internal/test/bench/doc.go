// Package bench measures the built proxy, on Linux with two cores or more.
// docs/performance.md gives the commands and the figures.
package bench
