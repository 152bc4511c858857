package workload

import (
	"reflect"
	"strings"
	"testing"

	"harvest-proxy/internal/base/naming"
)

const example = `- serviceAccount: billing/invoicer
  users: [alice, 007]
  paths: [/v2/invoices, /v2/clients]
- serviceAccount: analytics/*
  users: ["*"]
  readOnly: true
`

var exampleRules = Rules{
	{ServiceAccount: "billing/invoicer", Users: []string{"alice", "007"}, Paths: []string{"/v2/invoices", "/v2/clients"}},
	{ServiceAccount: "analytics/*", Users: []string{"*"}, ReadOnly: true},
}

func TestRulesAreReadAsPeopleWriteThem(t *testing.T) {
	for name, file := range map[string]string{
		"a list":        example,
		"under a key":   "rules:\n" + example,
		"from Windows":  "\uFEFF" + strings.ReplaceAll(example, "\n", "\r\n"),
		"two documents": "---\n" + strings.Replace(example, "- serviceAccount: analytics", "---\n- serviceAccount: analytics", 1) + "---\n",
		"JSON": `[{"serviceAccount": "billing/invoicer", "users": ["alice", "007"], "paths": ["/v2/invoices", "/v2/clients"]},
		          {"serviceAccount": "analytics/*", "users": ["*"], "readOnly": true}]`,
	} {
		rules, err := ParseRules([]byte(file))
		if err != nil || !reflect.DeepEqual(rules, exampleRules) {
			t.Errorf("%s: got %+v, %v", name, rules, err)
		}
	}
}

func TestAnAliasStandsForItsList(t *testing.T) {
	rules, err := ParseRules([]byte("- {serviceAccount: a/b, users: &team [alice]}\n- {serviceAccount: a/c, users: *team}"))
	if err != nil || len(rules) != 2 || !rules[1].AllowsUser("alice") {
		t.Errorf("got %+v, %v", rules, err)
	}
}

func TestTheLastRuleCanBeRemoved(t *testing.T) {
	for _, file := range []string{"[]", "rules: []", "rules:", "{}", "# - serviceAccount: a/b\n", "---\n"} {
		rules, err := ParseRules([]byte(file))
		if err != nil || len(rules) > 0 {
			t.Errorf("%q: got %+v, %v", file, rules, err)
		}
	}
}

func TestABadRuleIsRefusedWithItsLine(t *testing.T) {
	const first = "- serviceAccount: a/b\n  users: [alice]\n"
	for file, want := range map[string]string{
		first + "  readonly: true":                    `line 3: the field "readonly" is not one of`,
		first + "  readOnly:":                         "line 3: readOnly must be",
		first + "  readOnly: yes please":              "line 3: readOnly must be",
		first + "  paths:":                            "line 3: paths must be",
		first + "  paths: []":                         "line 3: paths must be",
		first + "  paths: /v2/clients":                "line 3: paths must be",
		first + "  paths:\n    - /v2\n    - /v2/*":    "line 5: paths must be",
		first + "  paths: [/v2/../oauth2]":            "line 3: paths must be",
		first + `  paths: [""]`:                       "line 3: paths must be",
		first + "  serviceAccount: a/c":               "line 3: serviceAccount is given twice",
		first + "  <<: {readOnly: true}":              `line 3: the field "<<"`,
		first + "- serviceAccount: a/c":               "line 3: the rule has no users",
		first + "- users: [bob]":                      "line 3: the rule has no serviceAccount",
		first + "- readOnly: true":                    "line 3: the rule has no",
		first + "-":                                   "line 3: a rule must have",
		first + "readOnly: true":                      "line 3: ",
		first + "- {serviceAccount: a/c, users: [*]}": `put quotes around "*"`,
		first + "  readOnly: !!bool maybe":            "line 3: ",
		first + "---\n- {serviceAccount: a/c}":        "line 4: the rule has no users",
		"- {serviceAccount: a/b, users: []}":          "line 1: users must be",
		"- {serviceAccount: a/b, users: alice}":       "line 1: users must be",
		"- {serviceAccount: a/b, users: [null]}":      "line 1: users must be",
		"- {serviceAccount: a/b, users: [a b]}":       "line 1: users must be",
		"- {serviceAccount: b, users: [alice]}":       "line 1: serviceAccount must be",
		`- {serviceAccount: "*/*", users: [alice]}`:   "line 1: serviceAccount must be",
		"- {serviceAccount: a/b*, users: [alice]}":    "line 1: serviceAccount must be",
		"- {serviceAccount: A/b, users: [alice]}":     "line 1: serviceAccount must be",
		"serviceAccount: a/b\nusers: [alice]":         `each rule must start with "- "`,
		"a secret in the wrong file":                  "line 1: the rules must be a list",
	} {
		rules, err := ParseRules([]byte(file))
		if err == nil || !strings.Contains(err.Error(), want) || rules != nil {
			t.Errorf("%q: got %+v and %v, want %q", file, rules, err, want)
		}
	}
}

func TestARuleNamesOneServiceAccountOrOneNamespace(t *testing.T) {
	for serviceAccount, want := range map[string]int{
		"billing/invoicer": 1, "analytics/default": 1,
		"billing/invoicer2": 0, "billing/default": 0, "analytics-2/default": 0, "other/invoicer": 0, "": 0,
	} {
		if got := exampleRules.For(serviceAccount); len(got) != want {
			t.Errorf("%q has %+v", serviceAccount, got)
		}
	}
}

func TestCallersNamesAreValidAndDistinct(t *testing.T) {
	if name := (&Workload{ServiceAccount: "billing/invoicer"}).Caller(); name != "billing.invoicer" {
		t.Errorf("the name is %s", name)
	}
	owners := map[string]string{}
	for _, namespace := range []string{"a", strings.Repeat("n", 61), strings.Repeat("n", 63)} {
		for length := range 253 {
			for _, end := range []string{"x", "y"} {
				w := &Workload{ServiceAccount: namespace + "/" + strings.Repeat("s", length) + end}
				name := w.Caller()
				if !naming.ValidCaller(name) || owners[name] != "" {
					t.Fatalf("%s is called %s, and so is %q", w.ServiceAccount, name, owners[name])
				}
				owners[name] = w.ServiceAccount
			}
		}
	}
}
