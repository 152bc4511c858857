package keyuse

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/grant"
)

// maxNamedPods is how many pods a message names.
const maxNamedPods = 3

// ErrOtherFirstKey means that a change of keys has reached some processes and not others.
var ErrOtherFirstKey = errors.New("running pods have another first key")

// A Pod is what one running process reports.
type Pod struct {
	// Name is its host name and process id.
	Name string `json:"name"`
	// ID tells apart the containers of one host, whose process ids may be the same.
	ID   string       `json:"id"`
	Keys grant.KeySet `json:"keys"`
}

// Pods is a list of running processes.
type Pods []Pod

// readPods returns the pods that report their keys, by name.
func readPods(ctx context.Context, db ReportDB) (Pods, error) {
	reports, err := db.KeyReports(ctx)
	if problem.Is(err, problem.GrantUnreadable) {
		// Another program has put a value of another type in the reports' place, so no pod can report.
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var pods Pods
	for _, report := range reports {
		var pod Pod
		err := json.Unmarshal([]byte(report), &pod)
		if err == nil && pod.Keys.Encrypts != "" {
			pods = append(pods, pod)
		}
	}
	slices.SortFunc(pods, func(a, b Pod) int { return cmp.Compare(a.Name, b.Name) })
	return pods, nil
}

func (pods Pods) filter(keep func(Pod) bool) Pods {
	return slices.DeleteFunc(slices.Clone(pods), func(p Pod) bool { return !keep(p) })
}

// EncryptingWith returns the pods that write records with key.
func (pods Pods) EncryptingWith(key grant.KeyFingerprint) Pods {
	return pods.filter(func(p Pod) bool { return p.Keys.Encrypts == key })
}

// NotEncryptingWith returns the pods that write records with another key than key.
func (pods Pods) NotEncryptingWith(key grant.KeyFingerprint) Pods {
	return pods.filter(func(p Pod) bool { return p.Keys.Encrypts != key })
}

// UnreadableWith returns the pods whose records a process with these keys cannot read.
func (pods Pods) UnreadableWith(keys grant.KeySet) Pods {
	return pods.filter(func(p Pod) bool { return !keys.CanRead(p.Keys.Encrypts) })
}

// Lacking returns the pods that cannot read a record that was written with key.
func (pods Pods) Lacking(key grant.KeyFingerprint) Pods {
	return pods.filter(func(p Pod) bool { return !p.Keys.CanRead(key) })
}

// String names the first few pods, with their keys.
func (pods Pods) String() string {
	var names []string
	for _, p := range pods[:min(len(pods), maxNamedPods)] {
		names = append(names, p.Name+" has "+p.Keys.String())
	}
	if len(pods) > maxNamedPods {
		names = append(names, fmt.Sprint("and ", len(pods)-maxNamedPods, " more"))
	}
	return strings.Join(names, "; ")
}

// CheckFirstKey returns ErrOtherFirstKey unless all the pods encrypt as a process with these keys does.
func (pods Pods) CheckFirstKey(keys grant.KeySet) error {
	others := pods.NotEncryptingWith(keys.Encrypts)
	if len(others) == 0 {
		return nil
	}
	return fmt.Errorf("%w: this process has the keys %s, unlike %d of %d pods: %s; "+
		"a changed Secret can take over a minute to arrive, and a pod that was killed still counts for %s",
		ErrOtherFirstKey, keys, len(others), len(pods), others, reportTTL)
}
