//go:build !linux

package runner

func hideFromChildren() {}
