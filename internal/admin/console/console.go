// Package console serves the web pages on which a person who has the admin token manages grants. The pages
// have no script, and call the same operations as the admin API.
//
// A request passes the checks against other sites (console.go) and the sign-in (signin.go). It then reaches
// the overview (overview.go), the list of grants (list.go) or an action on one grant (actions.go). The overview
// and the list count and search the grants in an index that each pod keeps in memory (index.go).
package console

import (
	_ "embed"
	"net/http"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/admin/doctor"
	"harvest-proxy/internal/admin/page"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/traffic/usage"
)

// Root is the path below which all of the console lies.
const Root = "/console/"

const maxFormSize = 16 << 10

//go:embed console.css
var style string

// With the policy "no-referrer", browsers would also hide the Origin header, by which a form is known to be ours.
var site = page.Site{Style: style, ReferrerPolicy: "same-origin"}

// Config is what the console is made from. All of it is required.
type Config struct {
	Grants *admin.Grants
	Usage  usage.Report
	Doctor *doctor.Doctor
	// Token returns the admin token, which may change from call to call.
	Token func() secret.Value
}

// Handler serves the console.
func Handler(cfg Config) http.Handler {
	index := &grantIndex{grants: cfg.Grants}
	auth := newAuthenticator(cfg.Token, cfg.Grants.Log)
	action := actions{grants: cfg.Grants, index: index}

	signedIn := http.NewServeMux()
	signedIn.Handle("GET "+Root+"{$}", overviewPage{index: index, doctor: cfg.Doctor, usage: cfg.Usage})
	signedIn.Handle("GET "+Root+"grants", listPage{index: index, store: cfg.Grants.Store})
	signedIn.HandleFunc("POST "+Root+"link", action.createLink)
	signedIn.HandleFunc("POST "+Root+"refresh", action.refresh)
	signedIn.HandleFunc("GET "+Root+"delete", action.confirmDelete)
	signedIn.HandleFunc("POST "+Root+"delete", action.delete)
	signedIn.HandleFunc("POST "+Root+"sign-out", auth.signOut)
	signedIn.HandleFunc(Root, notFound)

	mux := http.NewServeMux()
	mux.HandleFunc("GET "+signInPath, auth.showForm)
	mux.HandleFunc("POST "+signInPath, auth.signIn)
	mux.Handle(Root, auth.requireSession(signedIn))
	return protect(mux)
}

func notFound(w http.ResponseWriter, _ *http.Request) {
	writeCard(w, http.StatusNotFound, "There is no such page", view{}, paragraph("Check the address."))
}

// protect gives every response its security headers, limits the request's body, and refuses a request
// that another site has made a browser send.
func protect(next http.Handler) http.Handler {
	origins := http.NewCrossOriginProtection()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		site.SetHeaders(w.Header(), "'self'")
		w.Header().Set("Cross-Origin-Opener-Policy", "same-origin")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		if origins.Check(r) != nil || isEmbedded(r) {
			writeCrossSiteRefusal(w)
			return
		}
		r.Body = http.MaxBytesReader(w, r.Body, maxFormSize)
		next.ServeHTTP(w, r)
	})
}

// isEmbedded reports whether another site asks for a page in any other way than by a link to it,
// such as in a frame or from a script.
func isEmbedded(r *http.Request) bool {
	from := r.Header.Get("Sec-Fetch-Site")
	fromAnotherSite := from == "cross-site" || from == "same-site"
	return fromAnotherSite && r.Header.Get("Sec-Fetch-Dest") != "document"
}

func writeCrossSiteRefusal(w http.ResponseWriter) {
	const (
		title  = "That request came from another site"
		advice = "Nothing was changed. If you sent it from the console, the proxy in front of it must pass the Host header on."
	)
	site.Write(w, http.StatusForbidden, title, page.Card(siteName, title, true, paragraph(advice)))
}
