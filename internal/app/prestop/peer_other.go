//go:build !linux

package prestop

import "net"

const supported = false

func trusted(net.Conn) bool { return false }
