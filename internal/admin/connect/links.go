package connect

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	_ "embed"
	"encoding/hex"
	"encoding/json"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/redisconn"
)

const (
	linkLifetime = 24 * time.Hour
	// attemptLifetime is how long a person has from opening a link to finishing.
	attemptLifetime = time.Hour
	// redisTimeout bounds each call to Redis.
	redisTimeout = 2 * time.Second
)

var (
	//go:embed lua/begin.lua
	beginSource string
	beginScript = redis.NewScript(beginSource)

	//go:embed lua/reserve.lua
	reserveSource string
	reserveScript = redis.NewScript(reserveSource)
)

// Links keeps connect links, and the attempts at them, in Redis.
type Links struct {
	Redis     redis.UniversalClient
	KeyPrefix string
	// PublicURL is where browsers reach the Handler, with no slash at the end.
	PublicURL string
}

// An Invitation is what Redis holds for a link: whom the link connects, and how.
type Invitation struct {
	User string `json:"user"`
	// Implicit chooses OAuth's implicit flow instead of the code flow.
	Implicit bool `json:"implicit,omitempty"`
	// ReturnTo, if set, is where the browser is sent after it has connected.
	ReturnTo string `json:"return_to,omitempty"`
}

// A Link lets whoever has it connect a Harvest login as its user, once.
type Link struct {
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Create makes a link.
func (l *Links) Create(ctx context.Context, invitation Invitation) (Link, error) {
	value, err := json.Marshal(invitation)
	if err != nil {
		return Link{}, err
	}
	linkSecret := rand.Text()
	expiresAt := time.Now().Add(linkLifetime)

	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	key := l.linkKey(hashLinkSecret(linkSecret))
	if err := l.Redis.Set(ctx, key, value, linkLifetime).Err(); err != nil {
		return Link{}, redisconn.Explain(err)
	}
	return Link{
		URL:       l.PublicURL + "/connect/" + linkSecret,
		ExpiresAt: expiresAt.UTC().Truncate(time.Second),
	}, nil
}

// hashLinkSecret returns a link's id. Redis and Harvest see only the id, which is not enough to open the link.
func hashLinkSecret(linkSecret string) string {
	sum := sha256.Sum256([]byte(linkSecret))
	return hex.EncodeToString(sum[:16])
}

// linkKey holds the link's Invitation. The link's other keys start with it, so that its braces put them
// all in one slot of a Redis Cluster.
func (l *Links) linkKey(linkID string) string {
	return l.KeyPrefix + "connect:{" + linkID + "}"
}

// attemptsKey holds a sorted set of the link's attempts that have not yet come back from Harvest.
func (l *Links) attemptsKey(a attempt) string {
	return l.linkKey(a.linkID()) + ":visits"
}

// reservationKey holds the id of the attempt that is storing its grant.
func (l *Links) reservationKey(a attempt) string {
	return l.linkKey(a.linkID()) + ":reserved"
}

// pendingKey holds the attempt's encrypted authorization while the person is asked something.
// Pods of every release must agree on its name.
func (l *Links) pendingKey(a attempt) string {
	return l.linkKey(a.linkID()) + ":parked:" + a.id()
}

// beginAttempt records a, and returns its link's invitation. The link stays usable, because chat programs
// open links to preview them.
func (l *Links) beginAttempt(ctx context.Context, a attempt) (Invitation, error) {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	keys := []string{l.linkKey(a.linkID()), l.attemptsKey(a)}
	value, err := beginScript.Run(ctx, l.Redis, keys, a.id(), time.Now().UnixMilli()).Text()
	return decodeInvitation(value, err)
}

// invitation returns the invitation of a's link.
func (l *Links) invitation(ctx context.Context, a attempt) (Invitation, error) {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	value, err := l.Redis.Get(ctx, l.linkKey(a.linkID())).Result()
	return decodeInvitation(value, err)
}

// decodeInvitation takes the result of reading a link's key. It returns errLinkGone if the key is missing or damaged.
func decodeInvitation(value string, readErr error) (Invitation, error) {
	if errors.Is(readErr, redis.Nil) {
		return Invitation{}, errLinkGone
	}
	if readErr != nil {
		return Invitation{}, redisconn.Explain(readErr)
	}
	var invitation Invitation
	if err := json.Unmarshal([]byte(value), &invitation); err != nil {
		return Invitation{}, errLinkGone
	}
	return invitation, nil
}

// consumeState records that a has come back from Harvest. It returns errUnknownAttempt if a has come back
// before, or was never begun.
func (l *Links) consumeState(ctx context.Context, a attempt) error {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	removed, err := l.Redis.ZRem(ctx, l.attemptsKey(a), a.id()).Result()
	if err != nil {
		return redisconn.Explain(err)
	}
	if removed == 0 {
		return errUnknownAttempt
	}
	return nil
}

// reserve keeps the link's other attempts from finishing, until release or deleteLink is called or the
// reservation expires. It returns errLinkGone if another attempt has reserved the link, or the link is gone.
func (l *Links) reserve(ctx context.Context, a attempt) error {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	keys := []string{l.linkKey(a.linkID()), l.reservationKey(a)}
	reserved, err := reserveScript.Run(ctx, l.Redis, keys, a.id()).Bool()
	if err != nil {
		return redisconn.Explain(err)
	}
	if !reserved {
		return errLinkGone
	}
	return nil
}

// release ends the reservation, and leaves the link usable.
func (l *Links) release(ctx context.Context, a attempt) error {
	return l.deleteKeys(ctx, l.reservationKey(a))
}

// deleteLink uses the link up. The pending authorizations of its other attempts are left to expire.
func (l *Links) deleteLink(ctx context.Context, a attempt) error {
	return l.deleteKeys(ctx, l.linkKey(a.linkID()), l.attemptsKey(a), l.reservationKey(a), l.pendingKey(a))
}

func (l *Links) deleteKeys(ctx context.Context, keys ...string) error {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	if err := l.Redis.Del(ctx, keys...).Err(); err != nil {
		return redisconn.Explain(err)
	}
	return nil
}
