package fake

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"strconv"
	"strings"
)

type personKey struct{}

func withPerson(r *http.Request, p *person) *http.Request {
	return r.WithContext(context.WithValue(r.Context(), personKey{}, p))
}

func personOf(r *http.Request) *person {
	p, _ := r.Context().Value(personKey{}).(*person)
	return p
}

// v1Handler serves API v1. It checks the token, the format and the rate limit, and then routes.
func (h *Harvest) v1Handler() http.Handler {
	routes := http.NewServeMux()
	routes.HandleFunc("/", notFound)
	routes.HandleFunc("GET /account/who_am_i", whoAmI)
	routes.HandleFunc("GET /daily", func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, http.StatusOK, map[string][]entry{"day_entries": h.allEntries()})
	})
	routes.HandleFunc("GET /daily/show/{id}", h.showEntry)
	routes.HandleFunc("POST /daily/add", func(w http.ResponseWriter, r *http.Request) {
		e, ok := h.createEntry(w, r)
		if ok {
			w.Header().Set("Location", fmt.Sprintf("/daily/show/%d", e.ID))
			w.WriteHeader(http.StatusCreated)
		}
	})
	routes.HandleFunc("POST /expenses/{id}/receipt", uploadReceipt)

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p := h.owner(bearer(r))
		if p == nil {
			writeInvalidToken(w)
			return
		}
		if !statesFormat(r.Header) {
			writeMessage(w, http.StatusNotAcceptable, "Accept and Content-Type must be JSON or XML.")
			return
		}
		throttled := h.throttle(w, r, strconv.FormatInt(p.accounts[0].ID, 10))
		if throttled {
			return
		}
		http.SetCookie(w, &http.Cookie{Name: "_harvest_sess", Value: rand.Text(), HttpOnly: true})
		routes.ServeHTTP(w, withPerson(r, p))
	})
}

// statesFormat reports whether a request has the Accept and Content-Type that v1 insists on.
func statesFormat(header http.Header) bool {
	contentType := header.Get("Content-Type")
	knownBody := jsonOrXML(contentType) || strings.HasPrefix(contentType, "multipart/")
	return knownBody && jsonOrXML(header.Get("Accept"))
}

func jsonOrXML(format string) bool {
	return strings.Contains(format, "application/json") || strings.Contains(format, "application/xml")
}

func whoAmI(w http.ResponseWriter, r *http.Request) {
	p := personOf(r)
	if !strings.Contains(r.Header.Get("Accept"), "json") {
		w.Header().Set("Content-Type", "application/xml")
		fmt.Fprintf(w, "<hash><user><email>%s</email></user></hash>\n", p.email())
		return
	}
	writeJSON(w, http.StatusOK, struct {
		Company map[string]string `json:"company"`
		User    user              `json:"user"`
	}{Company: map[string]string{"base-uri": "https://example.harvestapp.com"}, User: p.user()})
}
