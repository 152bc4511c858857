// Package connect takes a person from a link, through Harvest's consent page, to
// a stored grant. Every step is kept in Redis, so any pod can serve the next.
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

	"harvest-proxy/internal/redisconn"

	"github.com/redis/go-redis/v9"
)

const (
	linkLife = 24 * time.Hour
	// visitLife is how long a person has from opening a link to finishing.
	visitLife    = time.Hour
	redisTimeout = 2 * time.Second
)

var (
	//go:embed lua/open.lua
	openSource string
	openScript = redis.NewScript(openSource)
	//go:embed lua/reserve.lua
	reserveSource string
	reserveScript = redis.NewScript(reserveSource)
)

// Links keeps connect links in Redis.
type Links struct {
	Redis     redis.UniversalClient
	KeyPrefix string
	// PublicURL is where browsers reach the Handler, with no slash at the end.
	PublicURL string
}

// An Invitation is what a link stands for.
type Invitation struct {
	User     string `json:"user"`
	Implicit bool   `json:"implicit,omitempty"`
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
	ticket, expires := rand.Text(), time.Now().Add(linkLife)
	if _, err := ask(ctx, func(ctx context.Context) (string, error) {
		return l.Redis.Set(ctx, l.key(linkID(ticket), ""), value, linkLife).Result()
	}); err != nil {
		return Link{}, err
	}
	return Link{URL: l.PublicURL + "/connect/" + ticket, ExpiresAt: expires.UTC().Truncate(time.Second)}, nil
}

// linkID is how Redis and Harvest know a link. Neither can open it by that.
func linkID(ticket string) string {
	sum := sha256.Sum256([]byte(ticket))
	return hex.EncodeToString(sum[:16])
}

func (l *Links) key(id, part string) string { return l.KeyPrefix + "connect:{" + id + "}" + part }

// ask makes one bounded call to Redis. A missing key is the link's end.
func ask[T any](ctx context.Context, call func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	result, err := call(ctx)
	if errors.Is(err, redis.Nil) {
		return result, errLinkGone
	} else if err != nil {
		return result, redisconn.Explain(err)
	}
	return result, nil
}

func (l *Links) read(ctx context.Context, get func(context.Context) (string, error)) (invitation Invitation, err error) {
	value, err := ask(ctx, get)
	if err == nil && json.Unmarshal([]byte(value), &invitation) != nil {
		err = errLinkGone
	}
	return invitation, err
}

// open notes the visit, and leaves the link usable: chat programs open links to preview them.
func (l *Links) open(ctx context.Context, v visit) (Invitation, error) {
	return l.read(ctx, func(ctx context.Context) (string, error) {
		return openScript.Run(ctx, l.Redis, []string{l.key(v.link(), ""), l.key(v.link(), ":visits")}, v.id(), time.Now().UnixMilli()).Text()
	})
}

func (l *Links) invitation(ctx context.Context, v visit) (Invitation, error) {
	return l.read(ctx, func(ctx context.Context) (string, error) { return l.Redis.Get(ctx, l.key(v.link(), "")).Result() })
}

// comeBack uses up the visit's state.
func (l *Links) comeBack(ctx context.Context, v visit) error {
	removed, err := ask(ctx, func(ctx context.Context) (int64, error) {
		return l.Redis.ZRem(ctx, l.key(v.link(), ":visits"), v.id()).Result()
	})
	if err == nil && removed == 0 {
		return errVisitUnknown
	}
	return err
}

// reserve keeps other visits from finishing, until release or useUp.
func (l *Links) reserve(ctx context.Context, v visit) error {
	reserved, err := ask(ctx, func(ctx context.Context) (bool, error) {
		return reserveScript.Run(ctx, l.Redis, []string{l.key(v.link(), ""), l.key(v.link(), ":reserved")}, v.id()).Bool()
	})
	if err == nil && !reserved {
		return errLinkGone
	}
	return err
}

func (l *Links) release(ctx context.Context, v visit) error { return l.remove(ctx, v, ":reserved") }

func (l *Links) useUp(ctx context.Context, v visit) error {
	return l.remove(ctx, v, "", ":visits", ":reserved", parkedPart(v))
}

func (l *Links) remove(ctx context.Context, v visit, parts ...string) error {
	keys := make([]string, len(parts))
	for i, part := range parts {
		keys[i] = l.key(v.link(), part)
	}
	_, err := ask(ctx, func(ctx context.Context) (int64, error) { return l.Redis.Del(ctx, keys...).Result() })
	return err
}
