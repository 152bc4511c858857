package console

import (
	"net/http"
	"strings"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/admin/page"
)

// The outcomes of an action. Each is a word in a message, and the query parameter that tells the list to show it.
const (
	outcomeRefreshed = "refreshed"
	outcomeDeleted   = "deleted"
)

// actions has a handler for each thing that a person can do to one grant.
type actions struct {
	grants *admin.Grants
	index  *grantIndex
}

func userOf(r *http.Request) string {
	return strings.TrimSpace(r.FormValue("user"))
}

func (a actions) createLink(w http.ResponseWriter, r *http.Request) {
	user := userOf(r)
	link, err := a.grants.Connect(r.Context(), user, admin.LinkOptions{})
	if err != nil {
		writeActionError(w, r, "No link was made", err)
		return
	}
	const advice = "Send it privately, because whoever has it can connect a Harvest login as this user. " +
		"It works once, and expires "
	writeCard(w, http.StatusOK, "A connect link for "+user, viewOf(r),
		html.P(html.Code(html.Class("link"), g.Text(link.URL))),
		html.P(g.Text(advice), relativeTime(link.ExpiresAt), g.Text(".")),
	)
}

func (a actions) refresh(w http.ResponseWriter, r *http.Request) {
	_, err := a.grants.Refresh(r.Context(), userOf(r))
	a.finish(w, r, outcomeRefreshed, err)
}

func (a actions) confirmDelete(w http.ResponseWriter, r *http.Request) {
	status, err := statusOf(r.Context(), a.grants.Store, userOf(r))
	if err != nil {
		writeActionError(w, r, "The grant cannot be deleted", err)
		return
	}
	v := viewOf(r)
	writeCard(w, http.StatusOK, "Delete the grant of "+status.User+"?", v,
		page.Facts(
			page.Fact{Name: "Name", Value: orEmpty(status.Name)},
			page.Fact{Name: "E-mail address", Value: orEmpty(status.Email)},
			page.Fact{Name: "Company", Value: orEmpty(status.Company)},
			page.Fact{Name: "State", Value: stateLabel(status.State)},
		),
		paragraph("Services can then no longer call Harvest as this user, until the person connects again."),
		html.Form(html.Method("post"), html.Action(v.urlWith("delete", "user", status.User)),
			html.Button(html.Class("primary danger"), g.Text("Delete the grant")),
		),
	)
}

func (a actions) delete(w http.ResponseWriter, r *http.Request) {
	err := a.grants.Delete(r.Context(), userOf(r))
	a.finish(w, r, outcomeDeleted, err)
}

// finish updates the index after an action, and shows actionErr if there is one. Otherwise it redirects
// to the list, so that a reload does not repeat the action.
func (a actions) finish(w http.ResponseWriter, r *http.Request, outcome string, actionErr error) {
	user := userOf(r)
	// An action that has failed may have changed the grant's state too.
	status, err := lookUp(r.Context(), a.grants.Store, user, anyState)
	if err == nil {
		a.index.update(user, status)
	}
	if actionErr != nil {
		writeActionError(w, r, "The grant was not "+outcome, actionErr)
		return
	}
	http.Redirect(w, r, viewOf(r).urlWith("grants", outcome, user), http.StatusSeeOther)
}

func writeActionError(w http.ResponseWriter, r *http.Request, title string, err error) {
	status, message := explain(err)
	writeCard(w, status, title, viewOf(r),
		page.Facts(page.Fact{Name: "User", Value: userOf(r)}),
		paragraph(message),
	)
}
