// Package e2e tests the built programs, with a real Redis and the stand-in Harvest.
package e2e
