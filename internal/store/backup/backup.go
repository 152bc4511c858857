// Package backup writes and reads the file that holds every grant, encrypted.
//
// The file is text, so that it survives shells and terminals. Its first line has a
// signature, the format's version, the time, a random id, and an encrypted empty string that
// tests the key. Each further line is a part: some grants as JSON, deflated, encrypted and in base64.
//
// A part decrypts only in its own place in its own file, and the last says that it is the last.
// A file that has been cut off, reordered or mixed with another is therefore noticed.
package backup

import (
	"encoding/json"
	"fmt"
)

const (
	signature = "harvest-proxy-backup"
	// version is what this code writes, and the newest that it reads.
	version = 1
)

type part struct {
	Grants []entry `json:"grants,omitempty"`
	Last   bool    `json:"last,omitempty"`
}

// An entry has the values of a user's two keys in Redis, with the record unencrypted.
type entry struct {
	User    string          `json:"user"`
	Record  json.RawMessage `json:"record"`
	History json.RawMessage `json:"history"`
}

// label returns the associated data with which line n of a file is encrypted, counting
// from 0. Its spaces keep it from being a valid user name.
func label(header string, n int) string { return fmt.Sprint(header, " ", n) }
