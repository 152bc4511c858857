package standin

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"
)

func (h *Harvest) v2() http.Handler {
	routes := http.NewServeMux()
	routes.HandleFunc("/", notFound)
	for _, root := range []string{"/v2", "/api/v2"} {
		routes.HandleFunc("GET "+root+"/users/me", func(w http.ResponseWriter, r *http.Request) {
			writeJSON(w, http.StatusOK, personOf(r).user())
		})
		routes.HandleFunc("GET "+root+"/time_entries", h.listEntries)
		routes.HandleFunc("GET "+root+"/time_entries/{id}", h.showEntry)
		routes.HandleFunc("POST "+root+"/time_entries", func(w http.ResponseWriter, r *http.Request) {
			if e, ok := h.createEntry(w, r); ok {
				w.Header().Set("Location", fmt.Sprintf("%s/api/v2/time_entries/%d", h.linkOrigin(), e.ID))
				writeJSON(w, http.StatusCreated, e)
			}
		})
		routes.HandleFunc("POST "+root+"/expenses", uploadReceipt)
		routes.HandleFunc("GET "+root+"/reports/time/projects", func(w http.ResponseWriter, _ *http.Request) {
			writeJSON(w, http.StatusOK, map[string][]entry{"results": h.allEntries()[:1]})
		})
	}

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p, account := h.holder(bearer(r)), cmp.Or(r.Header.Get("Harvest-Account-Id"), r.URL.Query().Get("account_id"))
		switch {
		case r.UserAgent() == "":
			writeMessage(w, http.StatusBadRequest, "A User-Agent is required.")
		case p == nil || !slices.ContainsFunc(p.accounts, func(a Account) bool {
			return a.Product == "harvest" && strconv.FormatInt(a.ID, 10) == account
		}):
			writeInvalidToken(w)
		case h.throttle(w, r, account):
		default:
			routes.ServeHTTP(w, withPerson(r, p))
		}
	})
}

type links struct {
	First    *string `json:"first"`
	Next     *string `json:"next"`
	Previous *string `json:"previous"`
	Last     *string `json:"last"`
}

func (h *Harvest) listEntries(w http.ResponseWriter, r *http.Request) {
	query, entries := r.URL.Query(), h.allEntries()
	page, pageErr := strconv.Atoi(cmp.Or(query.Get("page"), "1"))
	perPage, sizeErr := strconv.Atoi(cmp.Or(query.Get("per_page"), "2000"))
	if pageErr != nil || sizeErr != nil || page < 1 || page > 1e6 || perPage < 1 || perPage > 2000 {
		writeMessage(w, http.StatusUnprocessableEntity, "page or per_page is out of range")
		return
	}
	if h.options.LinksOmitToken {
		query.Del("access_token")
	}
	pages := (len(entries) + perPage - 1) / perPage
	link := func(to int) *string {
		if to < 1 || to > pages {
			return nil
		}
		query.Set("page", strconv.Itoa(to))
		// Harvest uses either spelling, whichever the request had.
		root := []string{"/v2", "/api/v2"}[to%2]
		return new(h.linkOrigin() + root + "/time_entries?" + query.Encode())
	}
	writeJSON(w, http.StatusOK, struct {
		TimeEntries  []entry `json:"time_entries"`
		PerPage      int     `json:"per_page"`
		TotalPages   int     `json:"total_pages"`
		TotalEntries int     `json:"total_entries"`
		Page         int     `json:"page"`
		Links        links   `json:"links"`
	}{
		entries[min((page-1)*perPage, len(entries)):min(page*perPage, len(entries))],
		perPage, pages, len(entries), page, links{link(1), link(page + 1), link(page - 1), link(pages)},
	})
}
