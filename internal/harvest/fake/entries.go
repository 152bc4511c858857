package fake

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"html"
	"io"
	"net/http"
	"slices"
	"strconv"
	"sync"
)

// SeededEntries is how many time entries the fake starts with.
const SeededEntries = 25

// firstEntryID is too large for a float64 to hold exactly, so a client that rounds ids is found out.
const firstEntryID = 1<<53 + 1

type entry struct {
	ID    int64   `json:"id"`
	Hours float64 `json:"hours"`
	Notes string  `json:"notes"`
}

// A timesheet is the time entries, which all accounts share.
type timesheet struct {
	mu      sync.Mutex
	entries []entry
}

func newTimesheet() *timesheet {
	t := &timesheet{}
	for i := range SeededEntries {
		t.entries = append(t.entries, entry{ID: firstEntryID + int64(i), Hours: 1.5, Notes: fmt.Sprintf("Entry %d", i+1)})
	}
	return t
}

// CreatedEntries counts the time entries made through the API.
func (t *timesheet) CreatedEntries() int { return len(t.allEntries()) - SeededEntries }

func (t *timesheet) allEntries() []entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clip(t.entries)
}

// createEntry adds the entry in the request's body. It writes a response only if it fails.
func (t *timesheet) createEntry(w http.ResponseWriter, r *http.Request) (e entry, ok bool) {
	err := json.NewDecoder(r.Body).Decode(&e)
	if err != nil || e.Hours <= 0 {
		w.Header().Set("Hint", "Send JSON with a positive number of hours.")
		writeMessage(w, http.StatusUnprocessableEntity, "Hours must be greater than 0")
		return e, false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	e.ID = firstEntryID + int64(len(t.entries))
	t.entries = append(t.entries, e)
	return e, true
}

func (t *timesheet) showEntry(w http.ResponseWriter, r *http.Request) {
	id, _ := strconv.ParseInt(r.PathValue("id"), 10, 64)
	if entries := t.allEntries(); id >= firstEntryID && id < firstEntryID+int64(len(entries)) {
		writeJSON(w, http.StatusOK, entries[id-firstEntryID])
	} else {
		notFound(w, r)
	}
}

// A Receipt describes an upload as it arrived.
type Receipt struct {
	Size   int64  `json:"file_size"`
	SHA256 string `json:"sha256"`
}

func uploadReceipt(w http.ResponseWriter, r *http.Request) {
	receipt, err := readReceipt(r)
	if err != nil {
		writeMessage(w, http.StatusUnprocessableEntity, "A receipt must be a file in a multipart body")
		return
	}
	writeJSON(w, http.StatusCreated, receipt)
}

// readReceipt describes the first file in a multipart body.
func readReceipt(r *http.Request) (Receipt, error) {
	parts, err := r.MultipartReader()
	if err != nil {
		return Receipt{}, err
	}
	for {
		part, err := parts.NextPart()
		if err != nil {
			return Receipt{}, err
		}
		if part.FileName() == "" {
			continue
		}
		sum := sha256.New()
		size, err := io.Copy(sum, part)
		return Receipt{Size: size, SHA256: hex.EncodeToString(sum.Sum(nil))}, err
	}
}

// notFound repeats the URL, token and all, as error pages are apt to.
func notFound(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/html")
	w.WriteHeader(http.StatusNotFound)
	fmt.Fprintf(w, "<html><body>There is no page %s</body></html>\n", html.EscapeString(r.RequestURI))
}
