package fake

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"
)

// v2Roots are the two spellings of the API's root.
var v2Roots = []string{"/v2", "/api/v2"}

// v2Handler serves API v2. It checks the User-Agent, the token, the account and the rate limit, and then routes.
func (h *Harvest) v2Handler() http.Handler {
	routes := http.NewServeMux()
	routes.HandleFunc("/", notFound)
	for _, root := range v2Roots {
		routes.HandleFunc("GET "+root+"/users/me", func(w http.ResponseWriter, r *http.Request) {
			writeJSON(w, http.StatusOK, personOf(r).user())
		})
		routes.HandleFunc("GET "+root+"/time_entries", h.listEntries)
		routes.HandleFunc("GET "+root+"/time_entries/{id}", h.showEntry)
		routes.HandleFunc("POST "+root+"/time_entries", func(w http.ResponseWriter, r *http.Request) {
			e, ok := h.createEntry(w, r)
			if ok {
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
		if r.UserAgent() == "" {
			writeMessage(w, http.StatusBadRequest, "A User-Agent is required.")
			return
		}
		p := h.owner(bearer(r))
		account := cmp.Or(r.Header.Get("Harvest-Account-Id"), r.URL.Query().Get("account_id"))
		if p == nil || !p.hasHarvestAccount(account) {
			writeInvalidToken(w)
			return
		}
		throttled := h.throttle(w, r, account)
		if throttled {
			return
		}
		routes.ServeHTTP(w, withPerson(r, p))
	})
}

func (p *person) hasHarvestAccount(id string) bool {
	return slices.ContainsFunc(p.accounts, func(a Account) bool {
		return a.Product == "harvest" && strconv.FormatInt(a.ID, 10) == id
	})
}

type entriesPage struct {
	TimeEntries  []entry   `json:"time_entries"`
	PerPage      int       `json:"per_page"`
	TotalPages   int       `json:"total_pages"`
	TotalEntries int       `json:"total_entries"`
	Page         int       `json:"page"`
	Links        pageLinks `json:"links"`
}

type pageLinks struct {
	First    *string `json:"first"`
	Next     *string `json:"next"`
	Previous *string `json:"previous"`
	Last     *string `json:"last"`
}

func (h *Harvest) listEntries(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	entries := h.allEntries()
	page, pageErr := strconv.Atoi(cmp.Or(query.Get("page"), "1"))
	perPage, sizeErr := strconv.Atoi(cmp.Or(query.Get("per_page"), "2000"))
	validPage := pageErr == nil && page >= 1 && page <= 1e6
	validSize := sizeErr == nil && perPage >= 1 && perPage <= 2000
	if !validPage || !validSize {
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
		root := v2Roots[to%2]
		return new(h.linkOrigin() + root + "/time_entries?" + query.Encode())
	}
	start := min((page-1)*perPage, len(entries))
	end := min(page*perPage, len(entries))
	writeJSON(w, http.StatusOK, entriesPage{
		TimeEntries:  entries[start:end],
		PerPage:      perPage,
		TotalPages:   pages,
		TotalEntries: len(entries),
		Page:         page,
		Links:        pageLinks{First: link(1), Next: link(page + 1), Previous: link(page - 1), Last: link(pages)},
	})
}
