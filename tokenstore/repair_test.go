package tokenstore

import (
	"io"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/test/sim"
	"harvest-proxy/internal/test/testrig"
)

// snapshot returns a function that restores the database to the users' grants as they are now, all of them due.
func (d *deployment) snapshot(users []string) (restore func()) {
	saved := map[string]grant.Raw{}
	for _, user := range users {
		saved[user] = d.read(user).Raw
	}
	return func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.db = sim.NewMemory(time.Now)
		for user, raw := range saved {
			testrig.Must(d.db.Swap(d.t.Context(), records.Change{User: user, New: raw}))
			testrig.Must(0, d.db.UpdateIndex(d.t.Context(), []records.IndexEntry{{User: user, State: grant.Active, Due: records.Immediately}}))
		}
	}
}

func TestNoPodRefreshesWhileAnotherIsStillWritingBack(t *testing.T) {
	onFakeClock(t, fake.Options{}, func(t *testing.T, d *deployment) {
		users := d.putDue(600)
		restore := d.snapshot(users)
		holder := d.startSweepingPods(1, time.Second)[0]
		d.awaitRefreshed(users...)
		d.startSweepingPods(1, time.Second)

		holder.distance.Store(int64(700 * time.Millisecond))
		restore()
		began := time.Now()
		d.awaitRefreshed(users...)
		if took := time.Since(began); took < 12*time.Second {
			t.Fatalf("the repair took only %v, which shows nothing", took)
		}
		d.wantTokenCalls(int64(len(users)))

		d.plant("alice", leftWhenExpired)
		d.startPod().token("alice")
	})
}

func TestRefreshingResumesIfTheRepairingPodIsCutOff(t *testing.T) {
	onFakeClock(t, fake.Options{}, func(t *testing.T, d *deployment) {
		holder := d.startPod()
		for _, user := range d.putDue(600) {
			testrig.Must(holder.Refresh(t.Context(), user))
		}
		time.Sleep(5 * time.Second)
		holder.distance.Store(int64(700 * time.Millisecond))
		d.snapshot(nil)()
		time.Sleep(10 * time.Second)

		holder.frozen.Store(true)
		d.plant("alice", leftWhenExpired)
		began := time.Now()
		d.startPod().token("alice")
		if waited := time.Since(began); waited < time.Second || waited > 7*time.Second {
			t.Errorf("the request waited %v", waited)
		}
	})
}

// A hookedWriter runs a function once, when it is first given grants.
type hookedWriter struct{ onGrants func() }

func (w *hookedWriter) Write(p []byte) (int, error) {
	if len(p) > 1000 && w.onGrants != nil {
		w.onGrants()
		w.onGrants = nil
	}
	return len(p), nil
}

func TestAnExportWaitsForARepairAndFailsIfOneBegins(t *testing.T) {
	onFakeClock(t, fake.Options{}, func(t *testing.T, d *deployment) {
		users := d.putDue(600)
		holder, command := d.startPod(), d.startPod()
		testrig.Must(0, command.SetKeys([][]byte{make([]byte, 32)}))
		for _, user := range users {
			testrig.Must(holder.Refresh(t.Context(), user))
		}
		time.Sleep(5 * time.Second)
		noneSkipped := func(user string, why error) { t.Errorf("%s: %v", user, why) }

		holder.distance.Store(int64(300 * time.Millisecond))
		d.snapshot(nil)()
		time.Sleep(4 * time.Second)
		if n, err := command.Export(t.Context(), io.Discard, noneSkipped); n != len(users) || err != nil {
			t.Errorf("an export during the repair has %d grants (%v)", n, err)
		}

		// The scan has found user0 first, and so does not notice this loss by itself.
		loseMost := &hookedWriter{onGrants: d.snapshot(users[:1])}
		if n, err := command.Export(t.Context(), loseMost, noneSkipped); !records.Unavailable(err) {
			t.Errorf("an export across a loss has %d grants (%v)", n, err)
		}
	})
}
