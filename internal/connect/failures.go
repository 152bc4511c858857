package connect

import "net/http"

// A pageError is a failure that has a page of its own.
type pageError struct {
	status        int
	title, advice string
}

func (e *pageError) Error() string { return e.title }

const (
	openAgain  = "Nothing was changed. Open the link that you were sent again"
	tellSender = " If this happens again, tell whoever sent it."
)

var (
	errNotFound = &pageError{http.StatusNotFound, "There is no such page",
		"Check that you have the whole link that you were sent."}
	errLinkGone = &pageError{http.StatusGone, "This link has expired or has been used",
		"If you are not connected yet, ask whoever sent it for a new one."}
	errVisitUnknown = &pageError{http.StatusBadRequest, "This sign-in cannot be finished here",
		"It is over, or was begun in another browser. " + openAgain + ", with cookies allowed, and finish in the same browser."}
	errDenied = &pageError{http.StatusForbidden, "Access was not granted",
		openAgain + " if you want to connect after all."}
	errRefused        = &pageError{http.StatusBadGateway, "Harvest refused the request", openAgain + "." + tellSender}
	errMalformed      = &pageError{http.StatusBadRequest, "The answer from Harvest was incomplete or malformed", openAgain + "." + tellSender}
	errExchangeFailed = &pageError{http.StatusBadGateway, "Harvest did not complete the sign-in", openAgain + "." + tellSender}
	errTokenRejected  = &pageError{http.StatusBadGateway, "Harvest did not accept the new token", openAgain + "." + tellSender}
	errWrongCompany   = &pageError{http.StatusForbidden, "That login belongs to another company",
		openAgain + ", and sign in to the company that it leads to."}
	errNoAccount = &pageError{http.StatusUnprocessableEntity, "That login has no Harvest account",
		"A Forecast account is not enough. " + openAgain + ", and sign in with a login that has a Harvest account."}
	errUnavailable = &pageError{http.StatusServiceUnavailable, "Connecting is not possible just now",
		"Wait a minute, then open the link that you were sent again." + tellSender}
)
