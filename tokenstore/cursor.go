package tokenstore

import (
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/records"
)

var errBadCursor = problem.New(problem.BadRequest, "That cursor did not come from a list. Start again without one.")

// formatCursor returns a position as PRIMARY-CURSOR.PROCESS.LAYOUT.RESTARTS.FIRSTUSER, which needs no escaping in a URL.
func formatCursor(at records.Position) string {
	if at == (records.Position{}) {
		return ""
	}
	firstUser := base64.RawURLEncoding.EncodeToString([]byte(at.FirstUser))
	return fmt.Sprintf("%d-%d.%s.%s.%d.%s", at.Primary, at.Cursor, at.Process, at.Layout, at.Restarts, firstUser)
}

// parseCursor undoes formatCursor. It also accepts PRIMARY-CURSOR alone, which is what earlier releases give out.
func parseCursor(cursor string) (records.Position, error) {
	var at records.Position
	if cursor == "" {
		return at, nil
	}
	fields := strings.Split(cursor, ".")
	// The newline in the format refuses any text after the second number.
	_, err := fmt.Sscanf(fields[0], "%d-%d\n", &at.Primary, &at.Cursor)
	if err != nil || at.Primary < 0 {
		return records.Position{}, errBadCursor
	}
	if len(fields) == 1 {
		return at, nil
	}

	if len(fields) != 5 {
		return records.Position{}, errBadCursor
	}
	at.Process = fields[1]
	at.Layout = fields[2]
	at.Restarts, err = strconv.Atoi(fields[3])
	if err != nil || at.Restarts < 0 {
		return records.Position{}, errBadCursor
	}
	firstUser, err := base64.RawURLEncoding.DecodeString(fields[4])
	if err != nil {
		return records.Position{}, errBadCursor
	}
	at.FirstUser = string(firstUser)
	return at, nil
}
