// Package console serves the web pages on which a person who has the admin token
// looks after grants. The pages have no script, and call the same operations as the admin API.
package console

import (
	_ "embed"
	"net/http"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/doctor"
	"harvest-proxy/internal/page"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/usage"
)

// Root is the path below which all of the console lies.
const Root = "/console/"

//go:embed console.css
var style string

// With no referrer at all, browsers would also hide the Origin by which a form is known to be ours.
var site = page.Site{Style: style, Referrers: "same-origin"}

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
	grants := &directory{grants: cfg.Grants}
	door, act := newDoor(cfg.Token, cfg.Grants.Log), actions{cfg.Grants, grants}

	inside := http.NewServeMux()
	inside.Handle("GET "+Root+"{$}", overview{grants, cfg.Doctor, cfg.Usage})
	inside.Handle("GET "+Root+"grants", grantList{grants, cfg.Grants.Store})
	inside.HandleFunc("POST "+Root+"link", act.link)
	inside.HandleFunc("POST "+Root+"refresh", act.refresh)
	inside.HandleFunc("GET "+Root+"delete", act.confirmDelete)
	inside.HandleFunc("POST "+Root+"delete", act.delete)
	inside.HandleFunc("POST "+Root+"sign-out", door.signOut)
	inside.HandleFunc(Root, func(w http.ResponseWriter, _ *http.Request) {
		writeCard(w, http.StatusNotFound, "There is no such page", view{}, paragraph("Check the address."))
	})

	mux := http.NewServeMux()
	mux.HandleFunc("GET "+signInPath, door.ask)
	mux.HandleFunc("POST "+signInPath, door.signIn)
	mux.Handle(Root, door.guard(inside))
	return protect(mux)
}

// protect gives every answer its headers, and refuses what another site has made a browser send.
func protect(next http.Handler) http.Handler {
	origins := http.NewCrossOriginProtection()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		site.Protect(w.Header(), "'self'")
		w.Header().Set("Cross-Origin-Opener-Policy", "same-origin")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		if origins.Check(r) != nil || isEmbedded(r) {
			const title = "That request came from another site"
			site.Write(w, http.StatusForbidden, title, page.Card(kicker, title, true,
				paragraph("Nothing was changed. If you sent it from the console, the proxy in front of it must pass the Host header on.")))
			return
		}
		r.Body = http.MaxBytesReader(w, r.Body, 16<<10)
		next.ServeHTTP(w, r)
	})
}

// isEmbedded reports whether another site asks for a page in any other way than by a link to it.
func isEmbedded(r *http.Request) bool {
	from := r.Header.Get("Sec-Fetch-Site")
	return (from == "cross-site" || from == "same-site") && r.Header.Get("Sec-Fetch-Dest") != "document"
}
