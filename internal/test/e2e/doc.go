// Package e2e tests the built programs, with a real Redis and the fake Harvest.
package e2e
