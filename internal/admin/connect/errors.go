package connect

import "net/http"

// A pageError is a failure that has a page of its own. Any other error is shown as errUnavailable.
type pageError struct {
	status int
	title  string
	// advice tells the person what to do next.
	advice string
}

func (e *pageError) Error() string { return e.title }

const (
	openAgain  = "Nothing was changed. Open the link that you were sent again"
	tellSender = " If this happens again, tell whoever sent it."
)

var (
	errNotFound = &pageError{
		status: http.StatusNotFound,
		title:  "There is no such page",
		advice: "Check that you have the whole link that you were sent.",
	}
	errLinkGone = &pageError{
		status: http.StatusGone,
		title:  "This link has expired or has been used",
		advice: "If you are not connected yet, ask whoever sent it for a new one.",
	}
	errUnknownAttempt = &pageError{
		status: http.StatusBadRequest,
		title:  "This sign-in cannot be finished here",
		advice: "It is over, or was begun in another browser. " + openAgain +
			", with cookies allowed, and finish in the same browser.",
	}
	errDenied = &pageError{
		status: http.StatusForbidden,
		title:  "Access was not granted",
		advice: openAgain + " if you want to connect after all.",
	}
	errRefused = &pageError{
		status: http.StatusBadGateway,
		title:  "Harvest refused the request",
		advice: openAgain + "." + tellSender,
	}
	errMalformed = &pageError{
		status: http.StatusBadRequest,
		title:  "The response from Harvest was incomplete or malformed",
		advice: openAgain + "." + tellSender,
	}
	errExchangeFailed = &pageError{
		status: http.StatusBadGateway,
		title:  "Harvest did not complete the sign-in",
		advice: openAgain + "." + tellSender,
	}
	errTokenRejected = &pageError{
		status: http.StatusBadGateway,
		title:  "Harvest did not accept the new token",
		advice: openAgain + "." + tellSender,
	}
	errWrongCompany = &pageError{
		status: http.StatusForbidden,
		title:  "That login belongs to another company",
		advice: openAgain + ", and sign in to the company that it leads to.",
	}
	errNoAccount = &pageError{
		status: http.StatusUnprocessableEntity,
		title:  "That login has no Harvest account",
		advice: "A Forecast account is not enough. " + openAgain + ", and sign in with a login that has a Harvest account.",
	}
	errUnavailable = &pageError{
		status: http.StatusServiceUnavailable,
		title:  "Connecting is not possible just now",
		advice: "Wait a minute, then open the link that you were sent again." + tellSender,
	}
)
