package console

import (
	"net/http"
	"strings"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/page"
)

// What has been done to a grant. Each is also the parameter that tells the list so.
const refreshed, deleted = "refreshed", "deleted"

// actions are what a person can do to one grant.
type actions struct {
	grants    *admin.Grants
	directory *directory
}

func userOf(r *http.Request) string { return strings.TrimSpace(r.FormValue("user")) }

func fail(w http.ResponseWriter, r *http.Request, title string, err error) {
	status, message := explain(err)
	writeCard(w, status, title, viewOf(r), page.Facts(page.Fact{Name: "User", Value: userOf(r)}), paragraph(message))
}

// finish leads back to the list, so that a reload does not repeat the action.
func (a actions) finish(w http.ResponseWriter, r *http.Request, done string, err error) {
	// An action that has failed may have changed the state too.
	if status, there, err := read(r.Context(), a.grants.Store, userOf(r), ""); there {
		a.directory.note(userOf(r), &status)
	} else if err == nil {
		a.directory.note(userOf(r), nil)
	}
	if err != nil {
		fail(w, r, "The grant was not "+done, err)
		return
	}
	http.Redirect(w, r, viewOf(r).address("grants", done, userOf(r)), http.StatusSeeOther)
}

func (a actions) link(w http.ResponseWriter, r *http.Request) {
	user := userOf(r)
	link, err := a.grants.Connect(r.Context(), user, admin.LinkOptions{})
	if err != nil {
		fail(w, r, "No link was made", err)
		return
	}
	writeCard(w, http.StatusOK, "A connect link for "+user, viewOf(r),
		html.P(html.Code(html.Class("link"), g.Text(link.URL))),
		html.P(g.Text("Send it privately, because whoever has it can connect a Harvest login as this user. It works once, and expires "), moment(link.ExpiresAt), g.Text(".")))
}

func (a actions) refresh(w http.ResponseWriter, r *http.Request) {
	_, err := a.grants.Refresh(r.Context(), userOf(r))
	a.finish(w, r, refreshed, err)
}

func (a actions) confirmDelete(w http.ResponseWriter, r *http.Request) {
	s, err := statusOf(r.Context(), a.grants.Store, userOf(r))
	if err != nil {
		fail(w, r, "The grant cannot be deleted", err)
		return
	}
	writeCard(w, http.StatusOK, "Delete the grant of "+s.User+"?", viewOf(r),
		page.Facts(
			page.Fact{Name: "Name", Value: orEmpty(s.Name)}, page.Fact{Name: "E-mail address", Value: orEmpty(s.Email)},
			page.Fact{Name: "Company", Value: orEmpty(s.Company)}, page.Fact{Name: "State", Value: stateLabel(s.State)}),
		paragraph("Services can then no longer call Harvest as this user, until the person connects again."),
		html.Form(html.Method("post"), html.Action(viewOf(r).address("delete", "user", s.User)), html.Button(html.Class("primary danger"), g.Text("Delete the grant"))))
}

func (a actions) delete(w http.ResponseWriter, r *http.Request) {
	a.finish(w, r, deleted, a.grants.Delete(r.Context(), userOf(r)))
}
