package workload

import (
	"slices"
	"strings"
)

// Any stands for every user, or for every ServiceAccount of a namespace.
const Any = "*"

// A Rule allows requests of a ServiceAccount.
type Rule struct {
	// ServiceAccount is NAMESPACE/NAME or NAMESPACE/*.
	ServiceAccount string `json:"serviceAccount"`
	// Users is never empty.
	Users []string `json:"users"`
	// Paths allows all if it is empty. A path allows those below it.
	Paths    []string `json:"paths,omitempty"`
	ReadOnly bool     `json:"readOnly"`
}

// AllowsUser reports whether the rule covers requests for user.
func (r *Rule) AllowsUser(user string) bool {
	return slices.Contains(r.Users, Any) || slices.Contains(r.Users, user)
}

// Rules are all the rules of a gateway, in the order of their file.
type Rules []Rule

// For returns the rules that name a ServiceAccount, which is NAMESPACE/NAME.
func (rules Rules) For(serviceAccount string) []Rule {
	namespace, _, _ := strings.Cut(serviceAccount, "/")
	wholeNamespace := namespace + "/" + Any
	var found []Rule
	for _, rule := range rules {
		if rule.ServiceAccount == serviceAccount || rule.ServiceAccount == wholeNamespace {
			found = append(found, rule)
		}
	}
	return found
}
