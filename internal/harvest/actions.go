package harvest

import "strings"

// TimerAction is the segments of the path at which a GET starts or stops a timer on v1.
var TimerAction = []string{"daily", "timer"}

// IsAction reports whether a path's segment, in lower case, names something to do rather than
// something to read. Clients send some of these as a GET, and which ones Harvest obeys is not
// known, so they count as writes in both dialects.
func IsAction(segment string) bool {
	switch segment {
	case "toggle", "activate", "deactivate", "reset_password", "re_open", "restart", "stop", "add", "update", "delete":
		return true
	}
	return strings.HasPrefix(segment, "mark_as_")
}
