package harvest

import "strings"

// TimerAction holds the segments of v1's path /daily/timer, at which a GET starts or stops a timer.
var TimerAction = []string{"daily", "timer"}

// IsAction reports whether a path's segment, in lower case, names something to do rather than
// something to read. Clients send some of these as a GET, and which ones Harvest obeys is not
// known, so they count as writes in both API versions.
func IsAction(segment string) bool {
	switch segment {
	case "toggle", "activate", "deactivate", "reset_password", "re_open", "restart", "stop", "add", "update", "delete":
		return true
	}
	return strings.HasPrefix(segment, "mark_as_")
}
